// What the page's parts share. File names and labels are only ever set as text, never as markup.

import { stopTune } from "./tune.js";

export const element = (id) => document.getElementById(id);
export const counted = (count, noun, plural = `${noun}s`) => `${count.toLocaleString("en")} ${count === 1 ? noun : plural}`;
export const baseName = (file) => file.split(/[\\/]/).pop();
export const withQuery = (path, values) => `${path}?${new URLSearchParams(Object.entries(values).filter(([, value]) => (value ?? "") !== ""))}`;

export function clock(seconds) {
  const tenths = Math.round(seconds * 10);
  return `${Math.floor(tenths / 600)}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
}

export function showError(message) {
  Object.assign(element("error"), { textContent: message, hidden: !message });
}

export async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The server does not answer. Is melodyhmm serve still running?");
  });
  const answer = await response.json().catch(() => ({ error: "The server failed. Its terminal says why." }));
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

// The address holds the view, the search and its filters.
export const address = () => Object.fromEntries(new URLSearchParams(location.search));

export function go(values, state = null, replace = false) {
  history[replace ? "replaceState" : "pushState"](state, "", withQuery("/", values));
  dispatchEvent(new Event("moved"));
}

export function linkTo(link, values) {
  link.href = withQuery("/", values);
  link.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(values);
  };
  return link;
}

export const player = element("player");
let playing = null;

export function stopSound() {
  player.pause();
  playing?.setAttribute("aria-pressed", "false");
  playing = null;
}
player.addEventListener("ended", stopSound);

export function toggleSound(button, url) {
  const wasPlaying = playing === button;
  stopSound();
  stopTune();
  if (wasPlaying) return;
  playing = button;
  button.setAttribute("aria-pressed", "true");
  player.src = url;
  player.play().catch((error) => {
    if (error.name === "AbortError") return;
    stopSound();
    showError("This cannot be played. Its file may have been moved or changed.");
  });
}

export function showPager(pager, page, pages, turn) {
  const [previous, label, next] = pager.children;
  pager.hidden = pages < 2;
  label.textContent = `Page ${page} of ${pages}`;
  Object.assign(previous, { disabled: page <= 1, onclick: () => turn(page - 1) });
  Object.assign(next, { disabled: page >= pages, onclick: () => turn(page + 1) });
}
