// The live page: the latest events, and one contract's quote and steps.
// All that comes from the book is set as text, never as markup.

const LATEST_EVENTS = 12;
const MOST_STEPS = 500; // of a contract; the last ones are shown
const MOST_MATCHES = 8;
const LEAST_PAUSE_MS = 400;
const PAUSE_FACTOR = 4; // times as long as the answers took, to leave a large book to others
const LEAST_MOVE = 5e-4; // a smaller change reads as 0.0%, and gets no arrow
const PREMIUM_MEANINGS = {
  loss: "loss per unit of exposure",
  frequency: "number of claims per unit of exposure",
  severity: "cost of a claim",
};

let token = "";
let model = {};
let latest = { events: [] }; // the last answer of /v1/events
let drawnAnswers = ""; // as JSON, to tell whether anything has changed
let drawnEvents = new Set(); // each as JSON, to tell which are new
let chosenId = null;
let liveSteps = []; // of the chosen contract

// Helpers

function byId(id) {
  return document.getElementById(id);
}

// GET a route, or POST the body to it. A refusal is thrown, with its status.
async function ask(route, query = {}, body = undefined) {
  const options = { headers: {} };
  if (token) options.headers.Authorization = `Bearer ${token}`;
  if (body) {
    options.method = "POST";
    options.body = JSON.stringify(body);
  }
  const response = await fetch(`v1/${route}?${new URLSearchParams(query)}`, options);
  const content = await response.json();
  if (!response.ok) {
    const error = new Error(content.detail);
    error.status = response.status;
    throw error;
  }
  return content;
}

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function showTiles(id, figuresByLabel) {
  const tile = ([label, figure]) => element("div", "", element("b", "", figure), label);
  byId(id).replaceChildren(...Object.entries(figuresByLabel).map(tile));
}

// The change from one premium to another, with an arrow.
function moveElement(tag, before, after) {
  if (!before || after === null) return element(tag, "");
  const change = after / before - 1;
  const percentage = formatChange(change);
  if (Math.abs(change) < LEAST_MOVE) return element(tag, "", ` ${percentage}`);
  if (change > 0) return element(tag, "up", `▲ ${percentage}`);
  return element(tag, "down", `▼ ${percentage}`);
}

// The book and its latest events

function showBook(contractCount) {
  byId("model").textContent = `A premium is the expected ${PREMIUM_MEANINGS[model.target]}.`;
  const newest = latest.events[0];
  showTiles("book", {
    contracts: formatNumber(contractCount),
    "valuation date": latest.valued_at ?? "none",
    "model in force": model.model,
    "latest event": newest ? new Date(newest.accepted_at).toLocaleTimeString("en-GB") : "none",
  });
}

function showEvents() {
  const items = latest.events.map((event) => {
    const isNew = drawnEvents.size > 0 && !drawnEvents.has(JSON.stringify(event));
    return element("li", isNew ? "new" : "", eventButton(event));
  });
  byId("quiet").hidden = items.length > 0;
  byId("events").replaceChildren(...items);
  drawnEvents = new Set(latest.events.map((event) => JSON.stringify(event)));
}

function eventButton(event) {
  const after = element("b", "", formatRate(event.premium_after));
  const button = element(
    "button",
    event.contract_id === chosenId ? "chosen" : "",
    element("b", "id", event.contract_id),
    element("span", "", `${formatRate(event.premium_before)} → `, after),
    element("small", "", `${describeEvent(event)} `, element("time", "", timeOf(event))),
    moveElement("small", event.premium_before, event.premium_after),
  );
  button.onclick = async () => {
    await choose(event.contract_id);
    byId("detail").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  // The list may be drawn again between the press and the release that would make a click.
  button.onpointerdown = ({ pointerType }) => {
    if (pointerType === "mouse") choose(event.contract_id);
  };
  return button;
}

// The chosen contract

async function choose(contractId) {
  if (contractId !== chosenId) byId("outcome").textContent = "";
  chosenId = contractId;
  byId("matches").replaceChildren();
  showEvents();
  try {
    await showContract();
  } catch (error) {
    byId("matches").replaceChildren(element("p", "warning", error.message));
  }
}

async function showContract() {
  const contractId = chosenId;
  const [quote, { steps, total }] = await Promise.all([
    ask("premium", { contract_id: contractId }),
    askLastSteps(contractId),
  ]);
  if (contractId !== chosenId) return; // another was chosen meanwhile

  byId("name").textContent = contractId;
  byId("contract").hidden = false;
  showTiles("quote", {
    premium: formatRate(quote.premium),
    "standard error": formatRate(quote.std_error),
    credibility: formatShare(quote.credibility),
    "own experience": formatRate(quote.observed),
  });
  liveSteps = steps.filter((step) => step.status === "live" && step.premium_after !== null);
  byId("figure").hidden = !liveSteps.length;
  drawChart();
  byId("caption").textContent = chartCaption(quote, total);
  showSteps(steps);
}

async function askLastSteps(contractId) {
  const { steps, total } = await ask("explain", { contract_id: contractId, limit: MOST_STEPS });
  if (total <= MOST_STEPS) return { steps, total };
  const last = await ask("explain", { contract_id: contractId, offset: total - MOST_STEPS });
  return { steps: last.steps, total };
}

function drawChart() {
  if (liveSteps.length) drawPath(byId("chart"), liveSteps);
}

function chartCaption(quote, stepCount) {
  let caption = "The premium after each event";
  if (stepCount > MOST_STEPS) caption += ` of the last ${MOST_STEPS}`;
  if (latest.valued_at) caption += ", as valued now";
  caption += ". Dots are claims";
  if (quote.std_error !== null) caption += "; the band is ±2 standard errors";
  return `${caption}.`;
}

function showSteps(steps) {
  if (!steps.length) {
    byId("steps-title").textContent = "It has no events, so this is a new contract's premium.";
    byId("steps").replaceChildren();
    return;
  }
  const head = tableRow("th", ["time", "event", "before", "after"]);
  byId("steps-title").textContent = "Steps, latest first";
  byId("steps").replaceChildren(head, ...steps.map(stepRow).reverse());
}

function stepRow(step) {
  const subject = [timeOf(step), describeEvent(step)];
  if (step.status !== "live") return tableRow("td", [...subject, "", step.status], "past");
  const premiums = [formatRate(step.premium_before), formatRate(step.premium_after)];
  return tableRow("td", [...subject, ...premiums]);
}

function tableRow(cellTag, texts, className = "") {
  return element("tr", className, ...texts.map((text) => element(cellTag, "", text)));
}

// Finding a contract

// Show the contracts whose ids hold the search box's text, and return those ids.
async function search() {
  const text = byId("search").value;
  let found = { premiums: [], total: 0 };
  if (text) found = await ask("premiums", { search: text, limit: MOST_MATCHES });
  if (text !== byId("search").value) return []; // more was typed meanwhile

  const ids = found.premiums.map((quote) => quote.contract_id);
  let remark = "";
  if (found.total > ids.length) remark = `${formatNumber(found.total - ids.length)} more`;
  else if (text && !found.total) remark = "No contract has that in its id.";
  byId("matches").replaceChildren(...ids.map(matchButton), element("small", "", remark));
  return ids;
}

function matchButton(contractId) {
  const button = element("button", "id", contractId);
  button.onclick = () => choose(contractId);
  return button;
}

// Choose the only match, or else the text itself, which may name a contract without events.
async function chooseSearched() {
  const text = byId("search").value;
  const ids = await search();
  if (text.trim()) await choose(ids.length === 1 ? ids[0] : text);
}

// What a claim would do

async function preview() {
  const claim = {
    contract_id: chosenId,
    amount: byId("amount").value.trim(),
    time: byId("time").value.trim() || presentTime(),
  };
  const rated = liveSteps.findLast((step) => step.factors);
  if (rated) claim.factors = JSON.parse(rated.factors);

  const [before, after] = await Promise.all([
    ask("premium", { contract_id: chosenId }),
    ask("preview", {}, claim),
  ]);
  byId("outcome").replaceChildren(
    `The premium would go from ${formatRate(before.premium)} to `,
    element("b", "", formatRate(after.premium)),
    " ",
    moveElement("span", before.premium, after.premium),
    ". Nothing was stored.",
  );
}

// The valuation date, or else the time of the contract's last event, or of the book's.
function presentTime() {
  if (latest.valued_at) return latest.valued_at;
  const last = liveSteps.at(-1) ?? latest.events[0];
  return typeof last?.time === "string" ? timeOf(last) : last?.time;
}

// Following the book

async function follow() {
  const started = performance.now();
  try {
    await refresh();
    showState("live", "live");
  } catch (error) {
    if (error.status === 401) {
      askForToken("wrong token");
      return;
    }
    showState("waiting");
  }
  const took = performance.now() - started;
  setTimeout(follow, Math.max(LEAST_PAUSE_MS, PAUSE_FACTOR * took));
}

async function refresh() {
  [latest, model] = await Promise.all([ask("events", { limit: LATEST_EVENTS }), ask("model")]);
  const answers = JSON.stringify([latest, model]);
  if (answers === drawnAnswers) return;

  document.querySelector("main").hidden = false;
  chosenId ??= latest.events[0]?.contract_id ?? null;
  showEvents();
  const { total } = await ask("premiums", { limit: 1 });
  showBook(total);
  if (chosenId !== null) await showContract();
  drawnAnswers = answers; // only now, so that a drawing that fails is tried again
}

function showState(text, className = "") {
  byId("state").textContent = text;
  byId("state").className = className;
}

function askForToken(state) {
  showState(state);
  byId("login").hidden = false;
}

async function logIn() {
  token = byId("token").value.trim();
  byId("token").value = "";
  byId("login").hidden = true;
  await follow();
}

// Start

function onSubmit(formId, act, { errorsIn }) {
  byId(formId).onsubmit = (event) => {
    event.preventDefault();
    act().catch((error) => byId(errorsIn).replaceChildren(element("span", "up", error.message)));
  };
}

onSubmit("preview", preview, { errorsIn: "outcome" });
onSubmit("find", chooseSearched, { errorsIn: "matches" });
onSubmit("login", logIn, { errorsIn: "model" });
byId("search").oninput = () => search().catch(() => {}); // a failure shows when it is submitted
addEventListener("resize", drawChart);

if (document.documentElement.dataset.token === "needed") askForToken("locked");
else follow();
