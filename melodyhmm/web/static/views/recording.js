// The view in which one recording is marked. Its address holds the recording, the zoom and the selection.

import { address, go, linkTo, noteInAddress } from "../common/address.js";
import { request } from "../common/api.js";
import { element } from "../common/dom.js";
import { lengthOf, middleOf, overlap } from "../common/stretches.js";
import { markAs } from "../desk/actions.js";
import { close, desk, items, open, select, selectItem, view } from "../desk/desk.js";
import { focusTimeline } from "../desk/focus.js";
import { overrideKeys } from "../desk/keys.js";
import { useFigureList } from "../figures/list.js";

const NOTING_MILLISECONDS = 300; // browsers limit how often the address may change
const LENGTHS_IN_VIEW = 10; // of a place that a link leads to
let timer;
let lastSpan; // the zoom at which the user marks, which a review does not change

const isShown = () => address().view === "recording" && !element("desk").hidden;

// With no recording in the address, the view goes on where the user was, or begins with the first recording.
async function goToAnyRecording() {
  const file = desk.recording?.file ?? (await request("/api/files")).files[0].file;
  go({ view: "recording", file }, null, true);
}

function chooseFigure(figure) {
  if (desk.selection) markAs(figure);
  else go({ view: "gallery", figure: figure.name });
}

export async function showRecording() {
  const { file, from, to, at, span } = address();
  if (!file) return goToAnyRecording();
  desk.review = null;
  overrideKeys({});
  useFigureList(chooseFigure);
  const isOpen = await open(file, lastSpan).catch((error) => {
    close();
    throw error;
  });
  if (!isOpen) return;
  const place = { start: Number(from), end: Number(to) };
  if (place.end > place.start) {
    const item = items().find((own) => overlap(own, place) > 0.95);
    if (item) selectItem(item);
    else select(place);
    view.centre(middleOf(place), Math.max(2 * lengthOf(place), Math.min(view.span, LENGTHS_IN_VIEW * lengthOf(place))));
  }
  if (Number(span) > 0) view.show(Number(at) || 0, Number(span));
  focusTimeline();
}

function notePlace() {
  if (!isShown()) return;
  const place = { from: desk.selection?.start, to: desk.selection?.end };
  noteInAddress({ file: desk.recording.file, ...place, at: view.start.toFixed(3), span: view.span.toFixed(3) });
  linkTo(element("to-recording"), address());
}

for (const type of ["scrolled", "selected"]) {
  addEventListener(type, () => {
    clearTimeout(timer);
    timer = setTimeout(notePlace, NOTING_MILLISECONDS);
  });
}
for (const type of ["moved", "popstate"]) addEventListener(type, () => clearTimeout(timer));
addEventListener("scrolled", () => {
  if (isShown() && view.span < view.seconds) lastSpan = view.span;
});
addEventListener("travelled", ({ detail: marks }) => {
  if (isShown() && marks.length <= 2 && marks[0]?.file === desk.recording.file) view.reveal(marks[0]);
});
