// The page's address holds the view and all that is chosen in it, so that Back, reloading and bookmarks work.

import { withQuery } from "./api.js";

export const address = () => Object.fromEntries(new URLSearchParams(location.search));

// Pages count from 1, which also stands in for anything that is no page's number.
export const pageInAddress = () => Math.max(1, Math.floor(Number(address().page)) || 1);

export function go(values, state = null, replace = false) {
  history[replace ? "replaceState" : "pushState"](state, "", withQuery("/", values));
  dispatchEvent(new Event("moved"));
}

// Writes down what the view already shows.
export function noteInAddress(values) {
  history.replaceState(history.state, "", withQuery("/", { ...address(), ...values }));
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

export function placeOf({ file, start, end }) {
  return { view: "recording", file, from: start, to: end };
}
