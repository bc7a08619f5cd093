// Shows whether the files are safe.

import { $, fill, html } from "./show.js";

const SIGNS = {
  safe: "M14 25l7 7 13-15",
  warning: "M24 13v14m0 8v0",
  danger: "M16 16l16 16m0-16L16 32",
  unknown: "M15 24h18",
};

export function showVerdict(level, headline, reason, notes = []) {
  $("verdict").dataset.level = level;
  $("sign").setAttribute("d", SIGNS[level]);
  fill($("headline"), headline);
  fill($("reason"), reason);
  fill($("notes"), ...notes.map((note) => html("li", {}, note)));
  document.title = `${headline} · Thumbring`;
}

// The arguments for `showVerdict`.
export function judge({ status }) {
  if (!status) {
    return ["unknown", "This proxy stores no files", "It has no nodes, and only caches its origin. The files are as safe as the origin is."];
  }
  const { level, headline, reason, notes } = status.verdict;
  return [level, headline, reason, notes];
}
