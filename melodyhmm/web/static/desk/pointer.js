// Selecting with a mouse, a pen or one finger: a click takes an item, and a drag makes a selection or moves an edge.

import { clamp, holds, lengthOf, middleOf } from "../common/stretches.js";
import { steerByFingers, steerByWheel } from "../timeline/gestures.js";
import { STRIP_PIXELS } from "../timeline/items.js";
import { steerByOverview } from "../timeline/overview.js";
import { keepEdges } from "./actions.js";
import { desk, items, moveCursor, select, selectItem, timeline, view } from "./desk.js";

const GRIP_PIXELS = { mouse: 6, pen: 8, touch: 16 };
const LEAST_DRAG_PIXELS = 3;
const SCROLLING_PIXELS = 8;
const { canvas, overview } = timeline;
let drag = null;

function itemAt(time) {
  const around = items().filter((item) => holds(item, time));
  return around.sort((one, other) => lengthOf(one) - lengthOf(other))[0];
}

// Finds the edge under the pointer, and gives its item and the time of the opposite edge.
//
// Over the lanes only the selection's edges count, so that a drag can begin just where a mark ends. In the strip of
// names, those of every item do.
function edgeAt(event) {
  const time = view.time(event.offsetX);
  const reach = (GRIP_PIXELS[event.pointerType] ?? GRIP_PIXELS.mouse) * view.secondsAPixel;
  const others = event.offsetY < STRIP_PIXELS ? [itemAt(time), ...items()].filter(Boolean) : [];
  for (const stretch of [desk.selection, ...others.map((item) => ({ ...item, item }))].filter(Boolean)) {
    const [near, far] = time < middleOf(stretch) ? [stretch.start, stretch.end] : [stretch.end, stretch.start];
    if (Math.abs(time - near) <= reach) return { item: stretch.item, anchor: far };
  }
  return null;
}

function press(event) {
  if (event.button !== 0 || !event.isPrimary) return;
  canvas.setPointerCapture(event.pointerId);
  const fresh = { item: null, anchor: event.shiftKey ? desk.cursor : view.time(event.offsetX) };
  const held = event.shiftKey ? fresh : (edgeAt(event) ?? fresh);
  drag = { ...held, x: event.offsetX, hasMoved: false, before: desk.selection };
  timeline.isHeld = true;
  if (event.shiftKey) stretchTo(event.offsetX);
  scrollAtTheEdges(drag);
}

function stretchTo(x) {
  Object.assign(drag, { x, hasMoved: true });
  const time = view.time(clamp(x, 0, view.width));
  if (time !== drag.anchor) select({ start: Math.min(time, drag.anchor), end: Math.max(time, drag.anchor) }, drag.item);
}

// The timeline is as wide as the screen, so a drag cannot leave it. One that is held at its edge scrolls instead.
function scrollAtTheEdges(own) {
  if (drag !== own) return;
  const beyond = drag.x - clamp(drag.x, SCROLLING_PIXELS, view.width - SCROLLING_PIXELS);
  if (drag.hasMoved && beyond) {
    view.scroll(beyond * view.secondsAPixel);
    stretchTo(drag.x);
  }
  requestAnimationFrame(() => scrollAtTheEdges(own));
}

function move(event) {
  if (!event.isPrimary) return;
  if (!drag) canvas.style.cursor = edgeAt(event) ? "ew-resize" : "";
  else if (drag.hasMoved || Math.abs(event.offsetX - drag.x) >= LEAST_DRAG_PIXELS) stretchTo(event.offsetX);
}

function release(event) {
  if (!drag || !event.isPrimary) return;
  const time = view.time(event.offsetX);
  if (drag.hasMoved) keepEdges();
  else if (itemAt(time)) selectItem(itemAt(time));
  else moveCursor(time);
  letGo();
}

function abandon() {
  if (drag) select(drag.before, drag.before?.item);
  letGo();
}

function letGo() {
  drag = null;
  timeline.isHeld = false;
  timeline.redraw();
}

canvas.addEventListener("pointerdown", press);
canvas.addEventListener("pointermove", move);
canvas.addEventListener("pointerup", release);
canvas.addEventListener("pointercancel", abandon);
overview.addEventListener("click", () => canvas.focus());
steerByFingers(canvas, view, abandon);
steerByWheel(canvas, view, (event) => view.time(event.offsetX));
steerByWheel(overview, view, () => middleOf(view));
steerByOverview(overview, view);
