// The keys of the desk. The dialog of help lists them, and `workbench/figures.py` gives the other letters to figures.

import { element, isTyping } from "../common/dom.js";
import { chooseNext } from "../common/preferences.js";
import { clamp, holds, lengthOf, middleOf } from "../common/stretches.js";
import { figureWithKey } from "../figures/store.js";
import { markAs, markAsNew, markRight, markWrong, moveEdge, nudge, step, toggleComplete, unmark } from "./actions.js";
import { desk, moveCursor, select, view } from "./desk.js";
import { toggleLoop, togglePlaying } from "./transport.js";

const ARROW_SHARE = 1 / 100; // of the view
const PAGE_SHARE = 0.85;
const ZOOM_STEP = 1.6;
let overrides = {};
let grownLeftwards = null;

const now = () => desk.playhead ?? desk.cursor;

export function zoom(way) {
  const wanted = desk.playhead ?? (desk.selection ? middleOf(desk.selection) : desk.cursor);
  view.zoom(ZOOM_STEP ** -way, holds(view, wanted) ? wanted : middleOf(view));
}

// Zooms to the selection. If that fills the view already, or there is none, it shows the whole recording.
export function zoomToFit() {
  const span = desk.selection && Math.max(0.1, 1.5 * lengthOf(desk.selection));
  if (span && Math.abs(span / view.span - 1) > 0.01) view.centre(middleOf(desk.selection), span);
  else view.show(0, view.seconds);
}

function jumpTo(time) {
  moveCursor(time);
  view.follow(desk.cursor);
}

// Shift with an arrow moves a selection's end; or its start, if that is the way in which these keys began it.
function extend(distance) {
  const { selection, cursor } = desk;
  const edge = (selection ? selection === grownLeftwards : distance < 0) ? "start" : "end";
  if (selection) moveEdge(edge, selection[edge] + distance);
  else select({ start: cursor, end: cursor, [edge]: cursor + distance });
  grownLeftwards = edge === "start" ? desk.selection : null;
  view.follow(desk.selection?.[edge] ?? cursor);
}

function arrow(way, event) {
  const distance = way * ARROW_SHARE * view.span;
  const edge = desk.selection?.[way > 0 ? "end" : "start"];
  if (event.shiftKey) extend(distance);
  else jumpTo(edge ?? clamp(desk.cursor, view.start, view.end) + distance);
}

function page(way) {
  view.scroll(way * PAGE_SHARE * view.span);
}

function endHere() {
  if (now() > desk.cursor) select({ start: desk.cursor, end: now() });
}

const COMMANDS = {
  " ": () => togglePlaying(),
  p: () => togglePlaying(),
  l: toggleLoop,
  s: () => chooseNext(element("speed")),
  v: () => chooseNext(element("picture")),
  "+": () => zoom(1),
  "=": () => zoom(1),
  "-": () => zoom(-1),
  ArrowUp: () => zoom(1),
  ArrowDown: () => zoom(-1),
  z: zoomToFit,
  ArrowLeft: (event) => arrow(-1, event),
  ArrowRight: (event) => arrow(1, event),
  PageUp: () => page(-1),
  PageDown: () => page(1),
  Home: () => jumpTo(0),
  End: () => jumpTo(view.seconds),
  i: () => moveCursor(now()),
  o: endHere,
  Escape: () => select(null),
  j: () => step(1),
  k: () => step(-1),
  "[": () => nudge("start", -1),
  "]": () => nudge("start", 1),
  ",": () => nudge("end", -1),
  ".": () => nudge("end", 1),
  n: markAsNew,
  r: markRight,
  w: markWrong,
  u: unmark,
  Delete: unmark,
  Backspace: unmark,
  c: toggleComplete,
};
// A key that is held down must not answer one proposal after another.
const REPEATABLE = /^(Arrow|Page)|^[-+=[\],.jk]$/;

// A view can give some keys a meaning of its own.
export function overrideKeys(commands) {
  overrides = commands;
}

// Some keyboards need AltGr for brackets, which arrives as Ctrl and Alt together; and a Mac needs Alt.
export const isShortcut = (event) => event.metaKey || (event.ctrlKey !== event.altKey && !/^[[\]]$/.test(event.key));

addEventListener("keydown", (event) => {
  if (element("desk").hidden || isTyping(event) || isShortcut(event)) return;
  if (event.key === " " && event.target.closest("button, summary")) return;
  const figure = figureWithKey(event.key);
  const command = overrides[event.key] ?? COMMANDS[event.key] ?? (figure && (() => markAs(figure)));
  if (!command) return;
  event.preventDefault();
  if (!event.repeat || REPEATABLE.test(event.key)) command(event);
});
