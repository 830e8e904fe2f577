// A contract's premium after each of its events, in a band of two standard errors.

const MARGIN = { left: 58, right: 8, top: 8, bottom: 22 }; // pixels, with room for the labels
const ROUGH_TICKS = 4;
const DOT_RADIUS = { least: 1.2, most: 3.5 }; // pixels; dots shrink as the steps crowd

function drawPath(svg, steps) {
  const premiums = steps.map((step) => step.premium_after);
  const opening = steps[0].premium_before ?? premiums[0];
  const { lows, highs } = bandOf(steps);
  const floor = premiums.every((premium) => premium >= 0) ? 0 : -Infinity;
  const least = Math.max(Math.min(opening, ...lows), floor);
  const ticks = ticksAround(least, Math.max(opening, ...highs));

  const { width, height } = svg.getBoundingClientRect();
  const left = MARGIN.left;
  const right = width - MARGIN.right;
  const bottom = height - MARGIN.bottom;
  // The opening premium has the first slot from the left, and each step one more.
  const slotWidth = (right - left) / (steps.length + 1);
  const x = (slot) => left + slot * slotWidth;
  const y = (value) => {
    // The band is cut at zero, since below it says nothing of a premium that is never negative.
    const share = (Math.max(value, floor) - ticks[0]) / (ticks.at(-1) - ticks[0]);
    return bottom - share * (bottom - MARGIN.top);
  };
  const stairs = (values, firstSlot) =>
    values.flatMap((value, place) => {
      const slot = firstSlot + place;
      return [`${x(slot)},${y(value)}`, `${x(slot + 1)},${y(value)}`];
    });

  svg.replaceChildren();
  for (const tick of ticks) {
    const level = y(tick);
    addShape(svg, "line", { class: "rule", x1: left, x2: right, y1: level, y2: level });
    addShape(svg, "text", { x: left - 8, y: level + 4, "text-anchor": "end" }, formatNumber(tick));
  }

  const outline = [...stairs(highs, 1), ...stairs(lows, 1).reverse()];
  addShape(svg, "polygon", { class: "band", points: outline.join(" ") });
  const path = stairs([opening, ...premiums], 0);
  addShape(svg, "polyline", { class: "path", points: path.join(" ") });

  const radius = Math.min(Math.max(slotWidth / 3, DOT_RADIUS.least), DOT_RADIUS.most);
  steps.forEach((step, place) => {
    if (!step.amount && !step.count) return;
    const dot = { class: "claim", cx: x(place + 1), cy: y(step.premium_after), r: radius };
    addShape(svg, "circle", dot);
  });

  addShape(svg, "text", { x: left, y: height - 4 }, timeOf(steps[0]));
  addShape(svg, "text", { x: right, y: height - 4, "text-anchor": "end" }, timeOf(steps.at(-1)));
}

function bandOf(steps) {
  const margin = (step) => 2 * (step.std_error ?? 0);
  return {
    lows: steps.map((step) => step.premium_after - margin(step)),
    highs: steps.map((step) => step.premium_after + margin(step)),
  };
}

// Two or more round values, evenly spaced, that reach from `least` to `most`.
function ticksAround(least, most) {
  const span = most - least || Math.abs(most) || 1; // a flat path still needs a scale
  const unit = roundUnit(span / ROUGH_TICKS);
  const first = Math.floor(least / unit);
  const last = Math.max(Math.ceil(most / unit), first + 1);
  const ticks = [];
  for (let multiple = first; multiple <= last; multiple++) ticks.push(multiple * unit);
  return ticks;
}

// The least of 1, 2 or 5 times a power of ten that is as large as `rough`.
function roundUnit(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

function addShape(svg, tag, attributes, text = "") {
  const shape = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  svg.append(shape);
}

