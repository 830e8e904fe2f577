// A contract's premium after each of its events, in a band of two standard errors.

function drawPath(svg, steps, show) {
  const { width, height } = svg.getBoundingClientRect();
  const left = 58, right = width - 8, top = 8, bottom = height - 22;
  const spread = (step) => 2 * (step.std_error ?? 0);
  const lows = steps.map((step) => step.premium_after - spread(step));
  const highs = steps.map((step) => step.premium_after + spread(step));
  const first = steps[0].premium_before ?? steps[0].premium_after;
  // A band that reaches below zero says nothing of a premium that cannot.
  const floor = steps.every((step) => step.premium_after >= 0) ? 0 : -Infinity;
  const least = Math.max(Math.min(first, ...lows), floor), most = Math.max(first, ...highs);
  const unit = roundUnit((most - least || Math.abs(most) || 1) / 4);
  const from = Math.floor(least / unit), to = Math.max(Math.ceil(most / unit), from + 1);
  const x = (place) => left + ((right - left) * place) / (steps.length + 1);
  const y = (value) => bottom - ((bottom - top) * (Math.max(value, floor) / unit - from)) / (to - from);
  const stairs = (values) => values.flatMap((v, at) => [`${x(at + 1)},${y(v)}`, `${x(at + 2)},${y(v)}`]);

  svg.replaceChildren();
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
  };
  for (let tick = from; tick <= to; tick++) {
    const level = y(tick * unit);
    add("line", { class: "rule", x1: left, x2: right, y1: level, y2: level });
    add("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, show(tick * unit));
  }
  add("polygon", { class: "band", points: [...stairs(highs), ...stairs(lows).reverse()].join(" ") });
  const start = [`${x(0)},${y(first)}`, `${x(1)},${y(first)}`];
  add("polyline", { class: "path", points: [...start, ...stairs(steps.map((s) => s.premium_after))].join(" ") });
  const radius = Math.min(Math.max((x(1) - x(0)) / 3, 1.2), 3.5);
  steps.forEach((step, at) => {
    if (step.amount || step.count) add("circle", { class: "claim", cx: x(at + 1), cy: y(step.premium_after), r: radius });
  });
  add("text", { x: left, y: height - 4 }, timeOf(steps[0]));
  add("text", { x: right, y: height - 4, "text-anchor": "end" }, timeOf(steps.at(-1)));
}

function roundUnit(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

function timeOf({ time }) {
  return typeof time === "number" ? `period ${time}` : time?.slice(0, 10) ?? "";
}
