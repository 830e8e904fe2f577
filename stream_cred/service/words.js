// Figures, times and events, in words for the page.

const LEAST_DIGITS = 4; // significant ones
const CENTS_FROM = 10; // a smaller rate, such as a frequency, needs more than two decimals

// A quantity, with every digit before its point.
function formatNumber(value) {
  const wholeDigits = String(Math.round(Math.abs(value))).length;
  const digits = Math.max(LEAST_DIGITS, wholeDigits);
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

function formatRate(value) {
  if (value === null) return "none";
  if (Math.abs(value) >= CENTS_FROM) {
    return value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
  }
  return value.toLocaleString("en", { maximumSignificantDigits: LEAST_DIGITS });
}

function formatShare(value) {
  return value?.toLocaleString("en", { style: "percent" }) ?? "none";
}

function formatChange(change) {
  const options = { style: "percent", signDisplay: "exceptZero", minimumFractionDigits: 1 };
  return change.toLocaleString("en", options);
}

// An event's period or date, or nothing in a book without times.
function timeOf({ time }) {
  if (typeof time === "number") return `period ${time}`;
  return time?.slice(0, "2026-03-01".length) ?? "";
}

function describeEvent(event) {
  if (event.void || event.status === "void") return "Voided";
  const parts = [];
  if (event.exposure) parts.push(`exposure of ${formatNumber(event.exposure)}`);
  if (event.amount !== null) {
    const noun = event.exposure ? "losses" : "claim";
    parts.push(`${noun} of ${formatNumber(event.amount)}`);
  } else if (event.count !== null) {
    const noun = event.count === 1 ? "claim" : "claims";
    parts.push(`${formatNumber(event.count)} ${noun}`);
  }
  let words = parts.join(", ") || "no exposure";
  if (event.revision) words = `revised ${words}`;
  return words[0].toUpperCase() + words.slice(1);
}

