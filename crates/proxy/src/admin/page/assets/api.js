// Requests to the admin listener, with the token that this tab keeps.

const STORED = "thumbring-token";
const TIMEOUT_MS = 8000;

// `status` is 0 if no reply came.
export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

// A browser may deny the page its storage. The token then lasts until a reload.
function storage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = storage((kept) => kept.getItem(STORED));

export const hasToken = () => Boolean(token);

export function setToken(given) {
  token = given;
  storage((kept) => (given ? kept.setItem(STORED, given) : kept.removeItem(STORED)));
}

// Takes a token from a link, and leaves none in the address bar to be seen or copied.
export function takeTokenFromLink() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given === null) return;
  setToken(given);
  history.replaceState(null, "", location.pathname + location.search);
}

export async function request(path, options = {}) {
  if (!/^[ -~]+$/.test(token ?? "")) throw new Refusal(401, "the admin token is wrong");
  let reply, text;
  try {
    reply = await fetch(path, {
      headers: { Authorization: `Bearer ${token}` },
      cache: "no-store",
      signal: AbortSignal.timeout(TIMEOUT_MS),
      ...options,
    });
    text = await reply.text();
  } catch {
    throw new Refusal(0, "the proxy does not answer");
  }
  if (!reply.ok) throw new Refusal(reply.status, text.trim().slice(0, 300) || `status ${reply.status}`);
  return text;
}

export const json = async (path) => JSON.parse(await request(path));
