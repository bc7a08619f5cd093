// Asks for the token, and then keeps the page up to date.

import { hasToken, json, request, setToken, takeTokenFromLink } from "./api.js";
import { allowPictures, forgetKey, showOwners } from "./locate.js";
import { showChange, showNodes } from "./nodes.js";
import { drawRings, showRing } from "./ring.js";
import { $, colour, fill, sentence } from "./show.js";
import { showTraffic } from "./traffic.js";
import { judge, showVerdict } from "./verdict.js";

const EVERY_MS = 1000;
// A hidden tab keeps only its title up to date.
const HIDDEN_EVERY_MS = 10_000;

// Counts restarts, so that a reply to an earlier token or round is dropped.
let round = 0;
let drawnRing = null;
let heardAt = null;

function reveal(isLoggedIn) {
  $("login").hidden = isLoggedIn;
  $("forget").hidden = document.querySelector("main").hidden = !isLoggedIn;
}

function askForToken(problem) {
  round += 1;
  setToken(null);
  forgetKey();
  reveal(false);
  fill($("cluster"));
  fill($("login-error"), problem);
  document.title = "Thumbring";
  $("token").focus();
}

async function gather() {
  const [state, metrics] = await Promise.all([json("page/state"), request("metrics")]);
  const ring = state.status && `${state.status.cluster} ${state.status.ring.epoch}`;
  return { state, metrics, ring, drawing: ring && ring !== drawnRing && (await json("page/ring")) };
}

function showAll({ state, metrics, ring, drawing }) {
  const { status } = state;
  heardAt = new Date();
  $("board").hidden = false;
  $("board").className = status ? "" : "cache-only";
  showVerdict(...judge(state));
  showTraffic(metrics);
  fill($("cluster"), status?.cluster ?? "cache only");
  allowPictures(status && state.dev);
  if (!status) return;
  status.nodes.forEach((node) => colour(node.id));
  if (drawing) drawRings(drawing);
  drawnRing = ring;
  showRing(status);
  showNodes(status);
  showChange(status);
}

// The last verdict must not stand: it may have been "safe".
function showFailure(error) {
  const since = heardAt && `What is below is from ${heardAt.toLocaleTimeString()}.`;
  const reason = [sentence(error.message), "This page keeps trying.", since].filter(Boolean).join(" ");
  showVerdict("unknown", "Cannot tell whether your files are safe", reason);
  $("board").classList.add("stale");
  drawnRing = null;
}

async function follow() {
  if (!hasToken()) return askForToken();
  const mine = ++round;
  while (mine === round) {
    try {
      const news = await gather();
      if (mine !== round) return;
      showAll(news);
      showOwners();
    } catch (error) {
      if (mine !== round) return;
      if (error.status === 401) return askForToken("That token is wrong.");
      showFailure(error);
    }
    reveal(true);
    await new Promise((wake) => setTimeout(wake, document.hidden ? HIDDEN_EVERY_MS : EVERY_MS));
  }
}

function start() {
  takeTokenFromLink();
  follow();
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken($("token").value.trim());
  $("token").value = "";
  follow();
});
$("forget").addEventListener("click", () => askForToken());
document.addEventListener("visibilitychange", () => !document.hidden && hasToken() && follow());
window.addEventListener("hashchange", start);
start();
