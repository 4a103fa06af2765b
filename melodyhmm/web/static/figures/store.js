// The figures and the latest lesson as the server last described them, and the one way to change anything there.

import { request, send, turns } from "../common/api.js";
import { showError } from "../common/notices.js";
import { indexed } from "../common/status.js";

const UNKNOWN_COLOUR = "#868e96";
const nextTurn = turns();
let sending = Promise.resolve();
let unsent = 0;

// This is the answer of /api/figures. The window gets the event "changed" whenever it, or any mark, may have changed.
export const store = { figures: [], lesson: null, can_undo: false, can_redo: false };

export const figureNamed = (name) => store.figures.find((figure) => figure.name === name);

export const figureWithKey = (key) => store.figures.find((figure) => figure.key === key);

export const colourOf = (name) => figureNamed(name)?.colour ?? UNKNOWN_COLOUR;

export const keepsMarks = indexed.then((status) => Boolean(status.marks));

// While changes are on their way, what the server says is older than what the page shows.
export const isSettled = () => unsent === 0;

export const settled = () => sending;

export async function refresh() {
  if (!(await keepsMarks)) return;
  const isLatest = nextTurn();
  try {
    const answer = await request("/api/figures");
    if (!isLatest()) return;
    Object.assign(store, answer);
    dispatchEvent(new Event("changed"));
  } catch (error) {
    showError(error.message);
  }
}

// Sends a change after all earlier ones, so that quick keys keep their order. It gives the server's answer.
export function change(method, url, body) {
  unsent += 1;
  const sent = sending.then(() => send(method, url, body));
  sending = sent
    .catch(() => {}) // the caller hears of it
    .then(() => {
      unsent -= 1;
      if (isSettled()) refresh();
    });
  return sent;
}

// Each of the changes has a `file`, an `old` mark and a `new` one. Together they are one step to undo.
export async function changeMarks(changes) {
  try {
    const step = await change("PATCH", "/api/marks", { changes });
    showError("");
    return step;
  } catch (error) {
    showError(`The mark was not kept: ${error.message}`);
    return null;
  }
}

// Makes right marks of some stretches, each of which has a `file`.
export function markAll(stretches, label) {
  return changeMarks(stretches.map(({ file, start, end }) => ({ file, new: { start, end, label, right: true } })));
}

addEventListener("beforeunload", (event) => {
  if (!isSettled()) event.preventDefault();
});
addEventListener("focus", () => isSettled() && refresh()); // another tab may have marked meanwhile
