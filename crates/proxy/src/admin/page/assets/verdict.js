// Whether the files are safe, in plain words.

import { $, count, fill, html, nodeList, percent, plural, sentence } from "./show.js";

const LOW_SPACE = 2 ** 30;
const LONG_BACKLOG = 1000;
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

// A sentence about some nodes, or nothing if there are none.
function about(ids, one, many) {
  return ids.length ? sentence(`${nodeList(ids)} ${ids.length === 1 ? one : many}`) : "";
}

const idsWhere = (status, test) => status.nodes.filter(test).map((node) => node.id);

// The arguments for `showVerdict`.
export function judge({ status, cover }) {
  if (!status) {
    return ["unknown", "This proxy stores no files", "It has no nodes, and only caches its origin. The files are as safe as the origin is."];
  }
  const causes = [
    about(idsWhere(status, (node) => node.state === "down"), "is down", "are down"),
    about(idsWhere(status, (node) => node.state === "catching-up"), "is catching up", "are catching up"),
    about(idsWhere(status, (node) => node.lacking > 0), "lacks some copies", "lack some copies"),
    about(status.lost, "was declared lost", "were declared lost"),
  ];
  const [level, headline, reason] = weigh(cover, status);
  return [level, headline, [...causes, reason].filter(Boolean).join(" "), notes(status)];
}

function weigh({ wanted, fewest, short, unreachable, lost }, status) {
  if (lost > 0) {
    return ["danger", "Some files have lost every copy", `All owners of ${percent(lost)} of keys are gone. Restore those files from a backup.`];
  }
  if (unreachable > 0) {
    const headline = percent(unreachable) === "100%" ? "No files can be read" : "Some files cannot be read";
    return ["danger", headline, `No owner of ${percent(unreachable)} of keys answers. They return when one of their owners does.`];
  }
  if (status.lost.length >= wanted) {
    return ["danger", "Some files may have lost every copy", "Import your backup to restore any that only those nodes held."];
  }
  if (fewest === 0) {
    return ["warning", "Some copies are still being checked", "Some keys have no caught-up owner yet, so their latest writes may not be readable."];
  }
  if (fewest < wanted) {
    const headline = fewest === 1 ? "Your files are readable, but at risk" : "Your files are safe, but short of copies";
    const left = fewest === 1 ? "One more failure could put some out of reach." : `Every file still has ${fewest}.`;
    return ["warning", headline, `${percent(short)} of keys have fewer than ${wanted} good copies. ${left}`];
  }
  if (wanted === 1) {
    return ["warning", "Your files have only one copy", "Every file can be read, but a disk that fails takes its files with it."];
  }
  if (status.nodes.some((node) => node.lacking > 0)) {
    return ["warning", "Some files are short of copies", "Those copies were damaged or could not be fetched, and are made again once another owner can supply them."];
  }
  const spare = wanted === 2 ? "one node" : `${wanted - 1} nodes`;
  return ["safe", "Your files are safe", `Every file has ${wanted} copies on healthy nodes, so any ${spare} can fail.`];
}

function notes(status) {
  const waiting = `more than ${count(LONG_BACKLOG)} copies waiting to be made`;
  return [
    status.redis === "down" && "Redis is down. Reads and writes carry on, but a node that misses a write gets it later than usual.",
    about(idsWhere(status, (node) => (node.free_bytes ?? Infinity) < LOW_SPACE), "has under 1 GiB free", "have under 1 GiB free"),
    about(idsWhere(status, (node) => node.backlog > LONG_BACKLOG), `has ${waiting}`, `each have ${waiting}`),
    status.dead_letters > 0 && `${plural(status.dead_letters, "event")} could not be applied. GET /dead-letters says why.`,
    about(status.removed, "was removed, and can be switched off", "were removed, and can be switched off"),
  ].filter(Boolean);
}
