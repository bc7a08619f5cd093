// The drawing of the ring. Position 0 is at the top, and positions run clockwise.

import { $, colour, fill, html, nodeName, plural, svg } from "./show.js";

const RADIUS = 204;
const BAND_GAP = 3;
const RING_GAP = 13;

// How far in the bands reach, and the located key's place as a fraction of a turn.
let innermost = RADIUS;
let located = null;

function point(radius, turn) {
  const angle = turn * 2 * Math.PI;
  return `${(radius * Math.sin(angle)).toFixed(2)} ${(-radius * Math.cos(angle)).toFixed(2)}`;
}

// In two halves, since one SVG arc cannot be a whole circle.
function arc(radius, from, to) {
  const on = (turn) => `A${radius} ${radius} 0 0 1 ${point(radius, turn)}`;
  return `M${point(radius, from)}${on((from + to) / 2)}${on(to)}`;
}

// Draws one path for each node in each band, and returns the radius left inside.
function drawBands(group, bands, outer, [primary, further]) {
  const paths = bands.flatMap((runs, index) => {
    const width = index === 0 ? primary : further / (bands.length - 1);
    const radius = outer - width / 2;
    outer -= width + BAND_GAP;
    const shapes = new Map();
    for (const [id, from, to] of runs) shapes.set(id, (shapes.get(id) ?? "") + arc(radius, from, to));
    const path = ([id, d]) =>
      svg("path", { d, "stroke-width": width, "data-node": id, "--node": colour(id) }, svg("title", {}, id));
    return [...shapes].map(path);
  });
  group.replaceChildren(...paths);
  return outer + BAND_GAP;
}

export function drawRings({ current, previous }) {
  innermost = drawBands($("current"), current, RADIUS, previous ? [32, 10] : [42, 14]);
  $("previous").replaceChildren();
  if (previous) innermost = drawBands($("previous"), previous, innermost - RING_GAP, [22, 8]);
  const bands = current.length > 1 ? "The wide band shows each key’s primary, the narrow its next owner." : "Each key is on the node of its colour.";
  fill($("ring-key"), previous ? `The new ring is outside, the previous ring inside. ${bands}` : bands);
  drawNeedle();
}

export function showRing({ ring, nodes }) {
  const states = new Map(nodes.map((node) => [node.id, node.state]));
  for (const path of $("ring").querySelectorAll("[data-node]")) {
    path.dataset.state = states.get(path.dataset.node) ?? "down";
  }
  const up = nodes.filter((node) => node.state === "up").length;
  fill($("hub-figure"), `${up} of ${nodes.length}`);
  fill($("hub-label"), nodes.length === 1 ? "node up" : "nodes up");
  fill($("ring-terms"), `${plural(ring.copies, "copy", "copies")} · ${ring.placement} · epoch ${ring.epoch}`);
  const entry = ({ id, state }) => html("span", { "data-node": id, "data-state": state }, nodeName(id));
  fill($("legend"), ...nodes.map(entry));
}

// `position` is 16 hex digits, or null to point at nothing.
export function pointAt(position) {
  located = position && parseInt(position, 16) / 2 ** 64;
  drawNeedle();
}

function drawNeedle() {
  if (located === null) return fill($("needle"));
  const d = `M${point(innermost - 8, located)}L${point(RADIUS + 8, located)}`;
  const [cx, cy] = point(RADIUS + 8, located).split(" ");
  fill($("needle"), svg("path", { d, class: "halo" }), svg("path", { d }), svg("circle", { cx, cy, r: 6 }));
}

// Pointing at a node's name or row picks out its arcs.
document.addEventListener("pointerover", ({ target }) => {
  const id = target.closest("#ring") ? undefined : target.closest("[data-node]")?.dataset.node;
  for (const path of $("ring").querySelectorAll("[data-node]")) {
    path.classList.toggle("faint", id !== undefined && path.dataset.node !== id);
  }
});
