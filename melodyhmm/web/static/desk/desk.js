// The desk, at which one recording is marked: what is open, what is selected, and the timeline that shows it.
//
// Marking and reviewing both use it. The window gets the event "selected" when the selection has changed, and
// "scrolled" when the view has.

import { request, turns, withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { stopSound } from "../common/player.js";
import { isRemembered } from "../common/preferences.js";
import { clamp, overlap, rounded } from "../common/stretches.js";
import { palette } from "../common/theme.js";
import { colourOf, isSettled, keepsMarks, store } from "../figures/store.js";
import { Timeline } from "../timeline/timeline.js";

const FIRST_SECONDS = 20; // in view, until the user zooms
const nextOpening = turns();
const nextReading = turns();

export const desk = {
  recording: null, // the answer of /api/file
  marks: [],
  complete: [],
  proposals: [],
  suggestions: [], // the places of a pattern or a tune, in any recording, which are not stored
  transcription: null, // its `notes`, what was `asked` of the server, and whether it `isHeard` in place of the sound
  selection: null, // a start and an end, and the `item` that it was taken from, if any
  cursor: 0,
  playhead: null,
  review: null, // during one: whether it `isReady` for an answer, and what it does `onAnswer` and `onUnmark`
};

export const asItem = (mark) => ({ ...mark, kind: mark.right ? "right" : "wrong" });

export const isMark = (item) => item?.kind === "right" || item?.kind === "wrong";

// Checks whether two marks or items have the same times and label. `other` may be missing.
export const coincide = (one, other) => ["start", "end", "label"].every((name) => one[name] === other?.[name]);

const isSame = (one, other) => coincide(one, other) && one.kind === other.kind;

// Lists the marks, the proposals and the suggestions in order of time.
export function items() {
  const proposals = desk.proposals.map((own) => ({ ...own, kind: "proposal" }));
  const suggestions = desk.suggestions
    .filter((own) => own.file === desk.recording.file && !desk.marks.some((mark) => overlap(mark, own) >= 0.5))
    .map((own) => ({ ...own, kind: "suggestion" }));
  const all = [...desk.marks.map(asItem), ...proposals, ...suggestions];
  // A review also asks about proposals that are too improbable to be shown otherwise.
  const selected = desk.selection?.item;
  if (selected && !all.some((item) => isSame(item, selected))) all.push(selected);
  return all.sort((one, other) => one.start - other.start || one.end - other.end);
}

function scene() {
  const { selection } = desk;
  const drawn = items().map((item) => {
    const colour = item.kind === "suggestion" ? palette.soft : colourOf(item.label);
    const isSelected = selection?.item && isSame(item, selection.item);
    return isSelected
      ? { ...item, colour, isSelected, start: selection.start, end: selection.end }
      : { ...item, colour };
  });
  return { ...desk, items: drawn, hasSpotlight: Boolean(desk.review) };
}

export const timeline = new Timeline(element("timeline"), element("overview"), scene, () =>
  dispatchEvent(new Event("scrolled")),
);
export const { view } = timeline;

// Selects a stretch, or nothing. With an `item`, the stretch is that item's, perhaps with its edges moved.
export function select(stretch, item = null) {
  desk.selection = null;
  if (stretch) {
    const last = Math.floor(desk.recording.seconds * 1000) / 1000;
    const [start, end] = [stretch.start, stretch.end].map((time) => clamp(rounded(time), 0, last));
    if (end > start) desk.selection = { start, end, item };
    if (end >= start) desk.cursor = start;
  }
  timeline.redraw();
  dispatchEvent(new Event("selected"));
}

export const selectItem = (item) => select(item, item);

export function moveCursor(time) {
  select({ start: time, end: time });
}

export function showLanes() {
  // A classifier that reads only spectra has found that the pitch says little. The user may know better.
  if (!isRemembered(element("with-pitch"))) element("with-pitch").checked = store.lesson?.inputs !== "mel";
  timeline.showLanes(desk.recording.file, Number(element("picture").value), element("with-pitch").checked);
}

async function fetchMarks(file) {
  if (!(await keepsMarks)) return { marks: [], complete: [], proposals: [] };
  const answers = ["marks", "proposals"].map((route) => request(withQuery(`/api/file/${route}`, { file })));
  return Object.assign({}, ...(await Promise.all(answers)));
}

// Opens a recording, with so many seconds in view, and reads its marks afresh even if it is open already.
// It gives false if another has been asked for meanwhile.
export async function open(file, span = FIRST_SECONDS) {
  const isLatest = nextOpening();
  const isShown = desk.recording?.file === file && !element("desk").hidden;
  const about = isShown ? desk.recording : request(withQuery("/api/file", { file }));
  const [recording, marks] = await Promise.all([about, fetchMarks(file)]);
  if (!isLatest()) return false;
  const isAnother = desk.recording?.file !== recording.file;
  Object.assign(desk, marks, { recording });
  if (isShown) return true;
  element("desk").hidden = false;
  view.width = timeline.canvas.clientWidth;
  view.seconds = recording.seconds;
  if (isAnother) {
    stopSound();
    moveCursor(0);
    view.show(0, span);
  }
  showLanes();
  dispatchEvent(new Event("opened"));
  return true;
}

export function close() {
  nextOpening();
  element("desk").hidden = true;
}

// Takes the marks from the server. A selected mark that is no longer there leaves only its stretch selected.
const readMarks = reporting(async () => {
  const { recording } = desk;
  if (!recording || element("desk").hidden) return;
  const isLatest = nextReading();
  const marks = await fetchMarks(recording.file);
  if (!isLatest() || !isSettled() || recording !== desk.recording) return;
  Object.assign(desk, marks);
  const item = desk.selection?.item;
  if (isMark(item) && !desk.marks.some((mark) => isSame(asItem(mark), item))) desk.selection.item = null;
  timeline.redraw();
  dispatchEvent(new Event("selected"));
});

// A change that the page has just shown must not be covered by an answer from before it.
export const forgetReading = nextReading;

addEventListener("changed", readMarks);
addEventListener("renamed", ({ detail: renamed }) => {
  const item = desk.selection?.item;
  if (!renamed.has(item?.label)) return;
  const label = renamed.get(item.label);
  select(desk.selection, label === null ? null : { ...item, label });
});
