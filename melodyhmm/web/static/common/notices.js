// Telling the user what went wrong, and what has just been done.

import { element, make } from "./dom.js";
import { sentence } from "./text.js";

const NOTICE_MILLISECONDS = 8000;
let timer;

export const isErrorShown = () => !element("error").hidden;

export function showError(message) {
  element("error").hidden = !message;
  element("error").querySelector("p").textContent = message ? sentence(message) : "";
}

// The parts are text or elements.
export function showNotice(...parts) {
  clearTimeout(timer);
  element("notice").replaceChildren(make("p", {}, ...parts));
  timer = setTimeout(clearNotice, NOTICE_MILLISECONDS);
}

export function clearNotice() {
  element("notice").replaceChildren();
}

// Wraps an asynchronous function, so that its failure is shown.
export function reporting(work) {
  return (...given) => work(...given).catch((error) => showError(error.message));
}

// Fills a <details> with some lines under a summary, or hides it if there are none.
export function showLines(details, summary, lines) {
  details.hidden = !lines.length;
  details.querySelector("summary").textContent = summary;
  details.querySelector("ul").replaceChildren(...lines.map((line) => make("li", {}, line)));
}

element("error")
  .querySelector("button")
  .addEventListener("click", () => showError(""));
