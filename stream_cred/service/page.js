// All that comes from the book is set as text, never as markup.

const SHOWN = 12, MOST_STEPS = 500, PAUSE = 400;
const UNITS = { loss: "loss per unit of exposure", frequency: "number of claims per unit of exposure", severity: "cost of a claim" };
const byId = (id) => document.getElementById(id);
const plain = (value) => value.toLocaleString("en", { maximumSignificantDigits: Math.max(4, `${Math.round(Math.abs(value))}`.length) });
const rate = (value) => value === null ? "none" : Math.abs(value) >= 10
  ? value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 })
  : value.toLocaleString("en", { maximumSignificantDigits: 4 });
const signed = { style: "percent", signDisplay: "exceptZero", minimumFractionDigits: 1 };

let token = "", chosen = null, live = [], latest = { events: [] }, model = {}, seen = new Set(), news = "";

async function ask(path, query = {}, body = undefined) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const options = body ? { method: "POST", body: JSON.stringify(body), headers } : { headers };
  const response = await fetch(`v1/${path}?${new URLSearchParams(query)}`, options);
  const content = await response.json();
  if (!response.ok) throw Object.assign(new Error(content.detail), { status: response.status });
  return content;
}

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function tiles(id, pairs) {
  byId(id).replaceChildren(...pairs.map(([words, figure]) => element("div", "", element("b", "", figure), words)));
}

function move(before, after) {
  if (!before || after === null) return element("small", "");
  const change = after / before - 1, way = Math.abs(change) < 5e-4 ? "" : change > 0 ? "up" : "down";
  return element("small", way, `${{ up: "▲", down: "▼", "": "" }[way]} ${change.toLocaleString("en", signed)}`);
}

function describe(event) {
  if (event.void || event.status === "void") return "Voided";
  const parts = [];
  if (event.exposure) parts.push(`exposure of ${plain(event.exposure)}`);
  if (event.amount !== null) parts.push(`${event.exposure ? "losses" : "claim"} of ${plain(event.amount)}`);
  else if (event.count !== null) parts.push(`${plain(event.count)} claim${event.count === 1 ? "" : "s"}`);
  const words = (event.revision ? "revised " : "") + (parts.join(", ") || "no exposure");
  return words[0].toUpperCase() + words.slice(1);
}

function showBook(contracts) {
  byId("model").textContent = `A premium is the expected ${UNITS[model.target]}.`;
  const last = latest.events[0];
  tiles("book", [
    ["contracts", plain(contracts)],
    ["valuation date", latest.valued_at ?? "none"],
    ["model in force", model.model],
    ["latest event", last ? new Date(last.accepted_at).toLocaleTimeString("en-GB") : "none"],
  ]);
}

function showEvents() {
  const keys = latest.events.map((event) => JSON.stringify(event));
  byId("quiet").hidden = keys.length > 0;
  byId("events").replaceChildren(...latest.events.map((event, at) => {
    const button = element("button", event.contract_id === chosen ? "chosen" : "",
      element("b", "id", event.contract_id),
      element("span", "", `${rate(event.premium_before)} → `, element("b", "", rate(event.premium_after))),
      element("small", "", `${describe(event)} `, element("time", "", timeOf(event))),
      move(event.premium_before, event.premium_after));
    // The list may be drawn again between the press and the release that would make a click.
    button.onclick = () => choose(event.contract_id, true);
    button.onpointerdown = ({ pointerType }) => pointerType === "mouse" && choose(event.contract_id);
    return element("li", seen.size && !seen.has(keys[at]) ? "new" : "", button);
  }));
  seen = new Set(keys);
}

async function showContract() {
  const query = { contract_id: chosen };
  let [quote, { steps, total }] = await Promise.all([ask("premium", query), ask("explain", { ...query, limit: MOST_STEPS })]);
  if (total > MOST_STEPS) ({ steps } = await ask("explain", { ...query, offset: total - MOST_STEPS }));
  if (query.contract_id !== chosen) return;
  byId("name").textContent = chosen;
  byId("contract").hidden = false;
  tiles("quote", [
    ["premium", rate(quote.premium)],
    ["standard error", rate(quote.std_error)],
    ["credibility", quote.credibility?.toLocaleString("en", { style: "percent" }) ?? "none"],
    ["own experience", rate(quote.observed)],
  ]);
  live = steps.filter((step) => step.status === "live" && step.premium_after !== null);
  byId("figure").hidden = !live.length;
  drawChart();
  byId("caption").textContent = `The premium after each event${total > MOST_STEPS ? ` of the last ${MOST_STEPS}` : ""}`
    + `${latest.valued_at ? ", as valued now" : ""}. Dots are claims${quote.std_error === null ? "" : "; the band is ±2 standard errors"}.`;
  byId("steps-title").textContent = total ? "Steps, latest first" : "It has no events, so this is a new contract's premium.";
  const row = (tag, cells, className = "") => element("tr", className, ...cells.map((cell) => element(tag, "", cell)));
  byId("steps").replaceChildren(...(total ? [row("th", ["time", "event", "before", "after"])] : []), ...steps.reverse().map((step) =>
    step.status === "live"
      ? row("td", [timeOf(step), describe(step), rate(step.premium_before), rate(step.premium_after)])
      : row("td", [timeOf(step), describe(step), "", step.status], "past")));
}

function drawChart() {
  if (live.length) drawPath(byId("chart"), live, plain);
}

async function choose(contract, scroll = false) {
  if (contract !== chosen) byId("outcome").textContent = "";
  chosen = contract;
  byId("matches").replaceChildren();
  showEvents();
  await showContract().catch((error) => byId("matches").replaceChildren(element("p", "warning", error.message)));
  if (scroll) byId("detail").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

async function search() {
  const text = byId("search").value;
  const { premiums, total } = text ? await ask("premiums", { search: text, limit: 8 }) : { premiums: [], total: 0 };
  if (text !== byId("search").value) return [];
  const buttons = premiums.map(({ contract_id }) =>
    Object.assign(element("button", "id", contract_id), { onclick: () => choose(contract_id) }));
  const more = total > premiums.length ? `${plain(total - premiums.length)} more` : text && !total ? "No contract has that in its id." : "";
  byId("matches").replaceChildren(...buttons, element("small", "", more));
  return premiums.map(({ contract_id }) => contract_id);
}

async function preview() {
  const last = live.at(-1) ?? latest.events[0], typed = byId("time").value.trim();
  const usual = latest.valued_at ?? (typeof last?.time === "string" ? timeOf(last) : last?.time);
  const event = { contract_id: chosen, amount: byId("amount").value.trim(), time: typed || usual };
  const rated = live.findLast((step) => step.factors);
  if (rated) event.factors = JSON.parse(rated.factors);
  const [now, then] = await Promise.all([ask("premium", { contract_id: chosen }), ask("preview", {}, event)]);
  const change = move(now.premium, then.premium);
  byId("outcome").replaceChildren(`The premium would go from ${rate(now.premium)} to `, element("b", "", rate(then.premium)),
    " ", element("span", change.className, change.textContent), ". Nothing was stored.");
}

// The page waits for as long as an answer took, so that on a large book it leaves room for others.
async function follow() {
  const started = performance.now();
  try {
    [latest, model] = await Promise.all([ask("events", { limit: SHOWN }), ask("model")]);
    if (news !== JSON.stringify([latest, model])) {
      document.querySelector("main").hidden = false;
      chosen ??= latest.events[0]?.contract_id ?? null;
      showEvents();
      showBook((await ask("premiums", { limit: 1 })).total);
      if (chosen !== null) await showContract();
      news = JSON.stringify([latest, model]);
    }
    Object.assign(byId("state"), { textContent: "live", className: "live" });
  } catch (error) {
    Object.assign(byId("state"), { textContent: error.status === 401 ? "wrong token" : "waiting", className: "" });
    if (error.status === 401) return (byId("login").hidden = false);
  }
  setTimeout(follow, Math.max(PAUSE, 4 * (performance.now() - started)));
}

function onSubmit(id, act, shown) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    act().catch((error) => byId(shown).replaceChildren(element("span", "up", error.message)));
  };
}

onSubmit("preview", preview, "outcome");
onSubmit("find", async () => {
  const text = byId("search").value, found = await search();
  if (text.trim()) await choose(found.length === 1 ? found[0] : text);
}, "matches");
onSubmit("login", async () => {
  [token, byId("token").value, byId("login").hidden] = [byId("token").value.trim(), "", true];
  await follow();
}, "model");
byId("search").oninput = () => search().catch(() => {});
addEventListener("resize", drawChart);
if (document.documentElement.dataset.token === "needed") {
  [byId("login").hidden, byId("state").textContent] = [false, "locked"];
} else follow();
