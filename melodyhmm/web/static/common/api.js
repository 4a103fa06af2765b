// Requests to the JSON API. A refusal becomes an Error with the server's message and its `status`.

// A byte of a file name that is not UTF-8 arrives as a lone surrogate, which no URL can carry. The server knows this
// spelling of it too.
function spellOut(_key, value) {
  if (typeof value !== "string") return value;
  return value.replace(/[\udc80-\udcff]/gu, (byte) => `\\x${(byte.charCodeAt(0) - 0xdc00).toString(16)}`);
}

// Adds those of the values to a path that are neither null nor empty.
export function withQuery(path, values) {
  const given = Object.entries(values).filter(([, value]) => (value ?? "") !== "");
  return `${path}?${new URLSearchParams(given)}`;
}

async function jsonOf(response) {
  try {
    return JSON.parse(await response.text(), spellOut);
  } catch {
    throw new Error("The server failed. Its terminal says why.");
  }
}

export async function fetchAnswer(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The server does not answer. Is melodyhmm serve still running?");
  });
  if (response.ok) return response;
  const { error } = await jsonOf(response);
  throw Object.assign(new Error(error), { status: response.status });
}

export async function request(url, options) {
  return jsonOf(await fetchAnswer(url, options));
}

// Sends a file as it is, and any other body as JSON.
export function send(method, url, body) {
  if (!body || body instanceof Blob) return request(url, { method, body });
  return request(url, { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
}

// Answers can arrive out of order. This makes a function that starts a turn, and gives a check that it is the latest.
export function turns() {
  let latest = 0;
  return () => {
    latest += 1;
    const own = latest;
    return () => own === latest;
  };
}
