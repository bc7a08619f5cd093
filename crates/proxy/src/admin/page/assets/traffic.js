// This proxy's request rate and hit ratio, from successive readings of its counters.

import { $, count, fill, percent, plural, svg } from "./show.js";

const KEPT = 60;
// Each figure spans this many readings, which steadies it.
const SPAN = 3;
const LONGEST_GAP_MS = 15_000;

let readings = [];

function read(text) {
  const total = (series) =>
    text.split("\n").reduce((sum, line) => sum + (series.test(line) ? Number(line.split(" ").at(-1)) : 0), 0);
  return {
    time: performance.now(),
    requests: total(/^thumbring_proxy_requests_total\{/),
    errors: total(/^thumbring_proxy_requests_total\{.*status="5/),
    reads: total(/^thumbring_proxy_reads_total\{/),
    hits: total(/^thumbring_proxy_reads_total\{.*cache="hit"/),
  };
}

// The values so far fill the width, the newest at the right. A null leaves a gap.
function chart(element, values, top) {
  const runs = [[]];
  values.forEach((value, index) => {
    if (value === null) runs.push([]);
    else runs.at(-1).push([(100 * index) / (values.length - 1), 30 - (27 * value) / top].map((n) => n.toFixed(2)));
  });
  const shapes = runs.filter((run) => run.length > 1).flatMap((run) => {
    const d = `M${run.join("L")}`;
    return [svg("path", { d: `${d}V32H${run[0][0]}Z`, class: "area" }), svg("path", { d, class: "line" })];
  });
  fill(element, ...shapes);
}

export function showTraffic(metrics) {
  const now = read(metrics);
  const last = readings.at(-1);
  // Counters fall when the proxy restarts.
  if (last && (now.requests < last.requests || now.reads < last.reads || now.time - last.time > LONGEST_GAP_MS)) readings = [];
  readings = [...readings.slice(-KEPT), now];

  const spans = readings.slice(1).map((to, index) => [readings[Math.max(0, index + 1 - SPAN)], to]);
  const rates = spans.map(([from, to]) => ((to.requests - from.requests) * 1000) / (to.time - from.time));
  const ratio = ([from, to]) => (to.reads > from.reads ? (to.hits - from.hits) / (to.reads - from.reads) : null);
  chart($("rate-chart"), rates, Math.max(1, ...rates));
  chart($("hits-chart"), spans.map(ratio), 1);

  const rate = rates.at(-1);
  fill($("rate"), rate > 0 && rate < 10 ? rate.toFixed(1) : count(rate && Math.round(rate)));
  const errors = now.errors - readings[0].errors;
  fill($("rate-detail"), errors > 0 ? `${plural(errors, "server error")} in the last minute` : `${count(now.requests)} since this proxy started`);
  $("rate-detail").classList.toggle("error", errors > 0);

  const lately = ratio([readings[0], now]);
  const shown = lately ?? ratio([{ reads: 0, hits: 0 }, now]);
  fill($("hits"), shown === null ? "–" : percent(shown));
  fill($("hits-detail"), lately !== null ? "in the last minute" : shown !== null ? "since this proxy started" : "no reads yet");
}
