// The table of nodes, and the progress of a ring change.

import { $, colour, count, duration, fill, html, nodeList, nodeName, percent, pill, plural, sentence, size } from "./show.js";

const LONG_TABLE = 8;

const bar = (fraction) => html("span", { class: "bar", "--fill": `${(fraction && Math.max(fraction * 100, 1.5)).toFixed(1)}%` });
const aside = (text) => text && html("small", {}, text);
// A narrow screen has no column heads, so each cell carries its own.
const cell = (label, ...children) => html("td", { "data-label": label }, ...children);

function disk({ bytes, free_bytes: free }, storage) {
  if (bytes === null || free === null) return ["–"];
  const dead = storage?.dead_bytes > 0 && `${size(storage.dead_bytes)} to reclaim`;
  return [html("span", {}, size(bytes), " ", aside(`${size(free)} free`)), bar(bytes / (bytes + free || 1)), aside(dead)];
}

function row(node, storage) {
  const { id, role, refill } = node;
  const refilling = refill && `refilling, ${plural(refill.files_left, "file")} to go`;
  const indexing = storage?.is_indexing && !node.problem && "building its index";
  const packing = storage?.files_to_pack > 0 && `packing, about ${plural(storage.files_to_pack, "file")} to go`;
  return html(
    "tr",
    { "data-node": id, "--node": colour(id) },
    html("td", {}, nodeName(id), aside(node.address)),
    html("td", {}, pill(node.state), role !== "owner" && html("span", { class: "pill role" }, role), aside([refilling, indexing, packing, node.problem].filter(Boolean).join("; "))),
    cell("Share of keys", percent(node.share), bar(node.share)),
    cell("Disk", ...disk(node, storage)),
    cell("Files", count(node.files)),
    cell("Backlog", count(node.backlog)),
  );
}

export function showNodes({ nodes, redis, storage }) {
  // In a long table, trouble would be lost below the fold.
  const trouble = (node) => (nodes.length > LONG_TABLE ? ["up", "catching-up", "down"].indexOf(node.state) : 0);
  fill($("nodes"), ...[...nodes].sort((a, b) => trouble(b) - trouble(a)).map((node) => row(node, storage[node.id])));
  const total = (name) => nodes.reduce((sum, node) => sum + (node[name] ?? 0), 0);
  const held = `${plural(total("files"), "copy", "copies")} · ${size(total("bytes"))}`;
  fill($("totals"), `${held} · ${redis === "none" ? "no Redis" : `Redis ${redis}`}`);
}

export function showChange({ ring, progress, nodes }) {
  $("change").hidden = !progress;
  if (!progress) return;
  const { files_done: done, files_left: left, seconds_left: seconds, waiting_for: waiting } = progress;
  const step = ring.phase === "migrating" ? "1 of 2: copying files to their new owners" : "2 of 2: removing old copies";
  fill($("change-title"), `Ring change, step ${step}`);
  fill($("change-figures"), `${count(done)} of ${plural(done + left, "file")}`);
  $("progress").value = done / (done + left || 1);
  const down = nodes.filter((node) => node.state === "down").map((node) => node.id);
  if (down.length) {
    const held = `It cannot end while ${nodeList(down)} ${down.length === 1 ? "is" : "are"} down.`;
    return fill($("change-detail"), `${held} A node that is gone for good can be declared lost.`);
  }
  const details = [
    left > 0 && seconds !== null && `about ${duration(seconds)} and ${size(progress.bytes_left)} to go`,
    ring.files_per_second > 0 && `each node is paced at ${plural(ring.files_per_second, "file")} a second`,
    waiting.length > 0 && `waiting for ${nodeList(waiting)}`,
  ];
  fill($("change-detail"), details.filter(Boolean).map(sentence).join(" "));
}
