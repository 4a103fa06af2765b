// The figures and the latest lesson as the server last described them, and the one way to change anything there.

import { request, send, turns } from "../common/api.js";
import { isErrorShown, showError } from "../common/notices.js";
import { indexed } from "../common/status.js";

const UNKNOWN_COLOUR = "#868e96";
const nextTurn = turns();
let sending = Promise.resolve();
let unsent = 0;

// This is the answer of /api/figures. The window gets the event "changed" whenever it, or any mark, may have changed.
export const store = { figures: [], lesson: null, can_undo: false, can_redo: false, problems: [] };

export const figureNamed = (name) => store.figures.find((figure) => figure.name === name);

export const figureWithKey = (key) => store.figures.find((figure) => figure.key === key);

export const colourOf = (name) => figureNamed(name)?.colour ?? UNKNOWN_COLOUR;

export const keepsMarks = indexed.then((status) => Boolean(status.marks));

// While changes are on their way, what the server says is older than what the page shows.
export const isSettled = () => unsent === 0;

export const settled = () => sending;

// Maps the name of each figure that has been renamed, merged, parted or deleted to its present name, or to null.
function renamings(before, after) {
  const renamed = new Map();
  for (const old of before) {
    const now = after.find(({ number, merged }) => number === old.number || merged.includes(old.number));
    if (now?.name !== old.name || now.merged.length !== old.merged.length) renamed.set(old.name, now?.name ?? null);
  }
  return renamed;
}

// Takes in an answer that has the list of figures. Before "changed", the event "renamed" may bring such a map.
export function adopt(answer) {
  nextTurn();
  const renamed = renamings(store.figures, answer.figures);
  Object.assign(store, answer);
  if (renamed.size) dispatchEvent(new CustomEvent("renamed", { detail: renamed }));
  dispatchEvent(new Event("changed"));
}

export async function refresh() {
  if (!(await keepsMarks)) return;
  const isLatest = nextTurn();
  try {
    const answer = await request("/api/figures");
    if (isLatest()) adopt(answer);
  } catch (error) {
    if (!isErrorShown()) showError(error.message); // such as "The mark was not kept", which matters more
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
