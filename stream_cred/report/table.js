// The premium table: search, sort and page through the data, with one page in the document.
"use strict";

const PAGE_ROWS = 25;
const NO_DECIMALS_FROM = 1e4; // from here, five significant digits are all before the point
const RISING = 1;
const FALLING = -1;

const wholeFormat = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const figureFormat = new Intl.NumberFormat("en", {
  minimumSignificantDigits: 5,
  maximumSignificantDigits: 5,
});
const shareFormat = new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 });

const data = JSON.parse(byId("data").textContent);
const lowerCaseIds = data.ids.map((id) => id.toLowerCase());
const columns = Object.entries(data.columns).map(([name, text]) => ({ name, values: decode(text) }));

let sortedRows = Uint32Array.from(data.ids.keys());
let matchingRows = sortedRows;
let pageStart = 0; // among the matching rows
let sortColumn = null;
let sortDirection = RISING;

function byId(id) {
  return document.getElementById(id);
}

// A column is embedded as the base64 of its doubles.
function decode(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Float64Array(bytes.buffer);
}

function format(name, value) {
  if (Number.isNaN(value)) return "";
  if (name === "credibility") return shareFormat.format(value);
  if (Number.isInteger(value) || Math.abs(value) >= NO_DECIMALS_FROM) {
    return wholeFormat.format(value);
  }
  return figureFormat.format(value);
}

function sortButton(column) {
  const button = document.createElement("button");
  button.textContent = column.name.replace("_", " ");
  if (column === sortColumn) button.textContent += sortDirection === RISING ? " ↑" : " ↓";
  button.addEventListener("click", () => sort(column));
  return button;
}

function fillHead(table) {
  const line = table.createTHead().insertRow();
  for (const content of ["contract", ...columns.map(sortButton)]) {
    const cell = document.createElement("th");
    cell.append(content);
    line.append(cell);
  }
}

function fillBody(table, rows) {
  const body = table.createTBody();
  for (const row of rows) {
    const line = body.insertRow();
    line.insertCell().textContent = data.ids[row];
    for (const { name, values } of columns) {
      line.insertCell().textContent = format(name, values[row]);
    }
  }
}

function describePage(rows) {
  if (!matchingRows.length) return "No contract matches.";
  const first = wholeFormat.format(pageStart + 1);
  const last = wholeFormat.format(pageStart + rows.length);
  return `${first} to ${last} of ${wholeFormat.format(matchingRows.length)}.`;
}

function showPage(start) {
  pageStart = start;
  const rows = matchingRows.subarray(start, start + PAGE_ROWS);
  const table = byId("premiums");
  table.replaceChildren();
  fillHead(table);
  fillBody(table, rows);
  byId("shown").textContent = describePage(rows);
  byId("back").disabled = start === 0;
  byId("on").disabled = start + PAGE_ROWS >= matchingRows.length;
}

function search() {
  const text = byId("search").value.trim().toLowerCase();
  matchingRows = text ? sortedRows.filter((row) => lowerCaseIds[row].includes(text)) : sortedRows;
  showPage(0);
}

// A first click puts the largest on top, and another turns the order round. Blanks come last.
function sort(column) {
  sortDirection = column === sortColumn ? -sortDirection : FALLING;
  sortColumn = column;
  const keys = column.values.map((value) => (Number.isNaN(value) ? Infinity : sortDirection * value));
  sortedRows = sortedRows.slice().sort((a, b) => keys[a] - keys[b] || a - b);
  search();
}

byId("search").addEventListener("input", search);
byId("back").addEventListener("click", () => showPage(pageStart - PAGE_ROWS));
byId("on").addEventListener("click", () => showPage(pageStart + PAGE_ROWS));
showPage(0);
