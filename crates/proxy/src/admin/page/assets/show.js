// Building elements and wording figures. Strings only ever become text nodes.

export const $ = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    // The policy forbids style attributes, but not properties that a script sets.
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Replaces only what differs, so that an update neither ends a selection nor is read out again.
export function fill(parent, ...children) {
  const fresh = children.filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));
  fresh.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old instanceof Element && old.cloneNode().isEqualNode(child.cloneNode())) fill(old, ...child.childNodes);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

// The first nodes get no red or green, which would look like states.
const PALETTE = ["#5b6cf0", "#1fb5ad", "#f2a65a", "#d870c9", "#58b7f5", "#8f5bd6", "#c9bd4a", "#a37b63"];
const colours = new Map();

// A node keeps its colour for as long as the page is open.
export function colour(id) {
  if (!colours.has(id)) {
    const n = colours.size;
    colours.set(id, PALETTE[n] ?? `hsl(${(n * 137.5) % 360} 52% ${[68, 46, 57][n % 3]}%)`);
  }
  return colours.get(id);
}

export const nodeName = (id) => html("span", { class: "name", "--node": colour(id) }, id);

const STATES = { up: ["safe", "Up"], "catching-up": ["warning", "Catching up"], down: ["danger", "Down"] };
export const pill = (state) => html("span", { class: "pill", "data-level": STATES[state][0] }, STATES[state][1]);

export const count = (n) => n?.toLocaleString("en") ?? "–";
export const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;

// Never rounds a few to none, or most to all.
export function percent(fraction) {
  if (fraction > 0 && fraction < 0.01) return "<1%";
  return `${Math.min(Math.round(fraction * 100), fraction < 1 - 1e-9 ? 99 : 100)}%`;
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 5);
  const figure = bytes / 1024 ** power;
  return `${figure.toFixed(power && figure < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

export function duration(seconds) {
  if (seconds < 90) return plural(seconds, "second");
  return seconds < 5400 ? plural(Math.round(seconds / 60), "minute") : plural(Math.round(seconds / 3600), "hour");
}

// "node a", "nodes a and b", "nodes a, b, c, d, and 9 more".
export function nodeList(ids) {
  const shown = ids.length > 5 ? [...ids.slice(0, 4), `${ids.length - 4} more`] : ids;
  return `${ids.length === 1 ? "node" : "nodes"} ${new Intl.ListFormat("en").format(shown)}`;
}

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
