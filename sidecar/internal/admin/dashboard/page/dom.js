// The page's scripts are joined into one module, in the order that dashboard.go gives.
// Everything is built from elements and text nodes, so no name or value can become markup.

const byId = (id) => document.getElementById(id);
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const bold = (text) => html("b", {}, text);
const note = (...text) => html("p", { class: "note" }, text);
const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);

// grid is a table of columns, each a title and the function that gives its cell.
function grid(items, columns) {
  const shown = Object.entries(columns).filter(([, cell]) => cell);
  return html("div", { class: "scroll" }, html("table", {},
    html("thead", {}, html("tr", {}, shown.map(([title]) => html("th", {}, title)))),
    html("tbody", {}, items.map((item) => html("tr", {}, shown.map(([, cell]) => html("td", {}, cell(item))))))));
}

// show replaces an element's content only if it differs, which spares focus and selection.
function show(id, ...children) {
  const target = byId(id), next = fill(target.cloneNode(), {}, children);
  if (next.isEqualNode(target)) return;
  const { scrollTop = 0, scrollLeft = 0 } = target.querySelector(".scroll") ?? {};
  target.replaceChildren(...next.childNodes);
  target.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
}

const number = (n) => n.toLocaleString("en", { notation: n < 1e5 ? "standard" : "compact", maximumFractionDigits: n < 10 || n >= 1e5 ? 1 : 0 });
const counted = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

function duration(seconds) {
  if (!Number.isFinite(seconds)) return "unknown";
  if (seconds === 0) return "0";
  if (seconds < 1) return `${Math.ceil(seconds * 1000)} ms`;
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${number(seconds / size)} ${unit}`;
}

const moment = (time) => new Date(time).toLocaleString(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });

function relative(time) {
  const seconds = (Date.parse(time) - Date.now()) / 1000, span = duration(Math.max(1, Math.round(Math.abs(seconds))));
  return html("time", { datetime: time, title: moment(time) }, seconds > 0 ? `in ${span}` : `${span} ago`);
}
