// Finding a key's owners and, in `thumbring dev`, storing a dropped picture.

import { json, request } from "./api.js";
import { pointAt } from "./ring.js";
import { $, fill, html, nodeName, pill, sentence, size } from "./show.js";

const FOLDER = "dropped/";
const HOLDINGS = { tombstone: "has a tombstone", nothing: "has nothing", unknown: "does not answer" };

// The key on show: its percent-encoded `path`, and a `picture` if it was dropped.
let shown = null;
let publicAddress = null;

// With its slashes encoded too, a key reaches the proxy without the browser resolving its dots.
const pathOf = (key) => `%2F${encodeURIComponent(key.toWellFormed?.() ?? key)}`;

export function allowPictures(address) {
  publicAddress = address;
  $("drop").hidden = !address;
}

function show(next) {
  if (shown?.picture) URL.revokeObjectURL(shown.picture);
  shown = next;
}

function say(text, kind = "error") {
  pointAt(null);
  fill($("found"), html("p", { class: kind }, sentence(text)));
}

export function forgetKey() {
  show(null);
  pointAt(null);
  fill($("found"));
}

function ownerRow({ id, ring, state, holds, bytes, version }, index) {
  const role = ring === "previous" ? "previous ring" : index === 0 ? "primary" : "copy";
  const holding = html("span", { title: version ? `version ${version}` : "" }, HOLDINGS[holds] ?? `has the file, ${size(bytes)}`);
  return html("li", { "data-node": id }, nodeName(id), html("small", {}, role), state !== "up" && pill(state), holding);
}

// Runs with each update too, so that the owners on show follow failures and ring changes.
export async function showOwners() {
  const asked = shown;
  if (!asked?.path) return;
  const found = await json(`locate/${asked.path}`).catch((error) => error);
  if (asked !== shown) return;
  if (found instanceof Error) {
    if (found.status >= 400 && found.status < 500) show(null);
    return say(found.message);
  }
  const { key, position, owners } = found;
  const href = `http://${publicAddress}/${key.split("/").map(encodeURIComponent).join("/")}`;
  const name = asked.picture ? html("a", { href, target: "_blank", rel: "noreferrer" }, key) : key;
  const versions = new Set(owners.map((owner) => owner.version).filter(Boolean));
  pointAt(position);
  fill(
    $("found"),
    asked.picture && html("img", { src: asked.picture, alt: "The stored picture" }),
    html(
      "div",
      {},
      html("b", { id: "found-key" }, name),
      html("small", {}, `at ${position} on the ring${versions.size > 1 ? "; its owners hold different versions" : ""}`),
      html("ul", {}, ...owners.map(ownerRow)),
    ),
  );
}

async function store(file) {
  const pending = {};
  show(pending);
  // Not SVG, which could run as this page if it were opened by itself.
  const isPicture = $("file").accept.split(",").includes(file.type) && (await createImageBitmap(file).catch(() => null));
  if (!isPicture) return say("that is not a PNG, JPEG, GIF, WebP or AVIF picture that this browser can show");
  const key = FOLDER + file.name;
  say(`storing ${key}`, "aside");
  const sent = await request(`page/pictures/${pathOf(key)}`, { method: "PUT", body: file, signal: null }).catch((error) => error);
  if (shown !== pending) return;
  if (sent instanceof Error) return say(sent.message);
  $("key").value = key;
  show({ path: pathOf(key), picture: URL.createObjectURL(file) });
  await showOwners();
}

$("locate").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = $("key").value;
  const isUrl = /^https?:\/\//i.test(typed) && URL.canParse(typed);
  show({ path: isUrl ? new URL(typed).pathname : pathOf(typed) });
  showOwners();
});

$("file").addEventListener("change", ({ target }) => {
  if (target.files.length) store(target.files[0]);
  target.value = "";
});

for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!publicAddress || !event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    $("drop").classList.toggle("ready", type === "dragover");
    if (type === "drop" && event.dataTransfer.files.length) store(event.dataTransfer.files[0]);
  });
}
