// Elements, and numbers in words. Names are the users' text, and only ever become text nodes.

const $ = selector => document.querySelector(selector);
const naturally = new Intl.Collator(undefined, { numeric: true }).compare;
const byName = (a, b) => naturally(a.name, b.name);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const median = values => Float64Array.from(values).sort()[values.length >> 1];
const count = number => number.toLocaleString("en");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Text that stays the same is not touched, so that it can be selected and is not read out again.
function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

function duration(seconds) {
  if (seconds === Infinity) return "never";
  const [unit, length] = seconds < 120 ? ["s", 1] : seconds < 7200 ? ["min", 60] : ["h", 3600];
  return `${Math.floor(Math.max(0, seconds) / length)} ${unit}`;
}

// The senders' times may count from any origin. Those beyond the year 2001 are taken to count from 1970.
const clockTime = seconds => (seconds > 1e9 ? new Date(1000 * seconds).toLocaleTimeString() : `t = ${Math.round(seconds)} s`);
