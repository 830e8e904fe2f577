// The premium table: search, sort and page through the data, with one page in the document.
"use strict";
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const lower = data.ids.map((id) => id.toLowerCase());
const columns = Object.entries(data.columns).map(([name, text]) => {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return { name, values: new Float64Array(bytes.buffer) };
});
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const figure = new Intl.NumberFormat("en", { minimumSignificantDigits: 5, maximumSignificantDigits: 5 });
const share = new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 });
let order = Uint32Array.from(data.ids.keys());
let found = order;
let first = 0;
let sorted = { column: null, sign: 1 };

function format(name, value) {
  if (Number.isNaN(value)) return "";
  if (name === "credibility") return share.format(value);
  return (Number.isInteger(value) || Math.abs(value) >= 1e4 ? whole : figure).format(value);
}

function show() {
  const table = byId("premiums");
  table.replaceChildren();
  const head = table.createTHead().insertRow();
  head.appendChild(document.createElement("th")).textContent = "contract";
  for (const column of columns) {
    const button = head.appendChild(document.createElement("th")).appendChild(document.createElement("button"));
    const arrow = sorted.column === column ? (sorted.sign > 0 ? " ↑" : " ↓") : "";
    button.textContent = column.name.replace("_", " ") + arrow;
    button.addEventListener("click", () => sort(column));
  }
  const body = table.createTBody();
  for (const row of found.subarray(first, first + PAGE)) {
    const line = body.insertRow();
    line.insertCell().textContent = data.ids[row];
    for (const { name, values } of columns) line.insertCell().textContent = format(name, values[row]);
  }
  const [from, to, all] = [first + 1, first + body.rows.length, found.length].map((n) => n.toLocaleString("en"));
  byId("shown").textContent = found.length ? `${from} to ${to} of ${all}.` : "No contract matches.";
  byId("back").disabled = first === 0;
  byId("on").disabled = first + PAGE >= found.length;
}

function search() {
  const text = byId("search").value.trim().toLowerCase();
  found = text ? order.filter((row) => lower[row].includes(text)) : order;
  first = 0;
  show();
}

function sort(column) {
  sorted = { column, sign: sorted.column === column ? -sorted.sign : -1 };
  const keys = column.values.map((value) => (Number.isNaN(value) ? Infinity : sorted.sign * value));
  order = order.slice().sort((a, b) => keys[a] - keys[b] || a - b);
  search();
}

byId("search").addEventListener("input", search);
byId("back").addEventListener("click", () => { first -= PAGE; show(); });
byId("on").addEventListener("click", () => { first += PAGE; show(); });
show();
