// The buttons and fields around the timeline, which do what its keys do.

import { go, linkTo, noteInAddress } from "../common/address.js";
import { element } from "../common/dom.js";
import { remember } from "../common/preferences.js";
import { lengthOf } from "../common/stretches.js";
import { clock, percent } from "../common/text.js";
import { colourOf } from "../figures/store.js";
import { keepEdges, markRight, markWrong, stretchToComplete, toggleComplete, unmark } from "./actions.js";
import { desk, isMark, select, showLanes, timeline } from "./desk.js";
import { zoom, zoomToFit } from "./keys.js";

function describe({ kind, probability }) {
  if (kind === "right") return "your mark";
  if (kind === "wrong") return "marked as wrong";
  return kind === "proposal" ? `proposed, ${percent(probability)} sure` : "suggested";
}

function showSelection() {
  const { selection } = desk;
  const item = selection?.item;
  for (const [id, edge] of Object.entries({ from: "start", to: "end" })) {
    if (element(id) !== document.activeElement) element(id).value = selection ? selection[edge].toFixed(3) : "";
  }
  const length = selection ? `${lengthOf(selection).toFixed(2)} s` : `Cursor at ${clock(desk.cursor, 2)}`;
  element("selected-name").textContent = item?.label ?? "";
  element("selected-name").style.setProperty("--colour", colourOf(item?.label));
  element("selected-about").textContent = item ? `${describe(item)} · ${length}` : length;
  element("right").firstChild.textContent = selection && !item ? "Accept all " : "Right ";
  element("right").disabled = !selection || item?.kind === "right";
  element("wrong").disabled = !item || item.kind === "wrong";
  element("unmark").disabled = !isMark(item);
  element("find-passage").disabled = !selection;
  showCompleteness();
}

function showCompleteness() {
  element("complete").ariaPressed = String(stretchToComplete().isComplete);
}

function showRecording() {
  const { recording } = desk;
  Object.assign(element("recording-name"), { textContent: recording.name, title: recording.file });
  for (const id of ["previous", "next"]) {
    element(`${id}-file`).ariaDisabled = String(!recording[id]);
    linkTo(element(`${id}-file`), { view: "recording", file: recording[id] ?? recording.file });
  }
  showSelection();
}

// While the start lies after the end, the user is taken to be about to type the other.
function takeTypedEdges() {
  const typed = { start: element("from").valueAsNumber, end: element("to").valueAsNumber };
  if (!(typed.end > typed.start)) return;
  select(typed, desk.selection?.item);
  keepEdges();
  if (desk.selection) timeline.view.reveal(desk.selection);
}

function searchForSelection() {
  const { start, end } = desk.selection;
  noteInAddress({ from: start, to: end });
  go({ query_file: desk.recording.file, query_start: start, query_end: end });
}

const BUTTONS = {
  right: markRight,
  wrong: markWrong,
  unmark,
  complete: toggleComplete,
  "zoom-in": () => zoom(1),
  "zoom-out": () => zoom(-1),
  "zoom-fit": zoomToFit,
  "find-passage": searchForSelection,
};
for (const [id, command] of Object.entries(BUTTONS)) element(id).addEventListener("click", () => command());
for (const id of ["from", "to"]) {
  element(id).addEventListener("change", takeTypedEdges);
  element(id).addEventListener("keydown", (event) => event.key === "Enter" && timeline.canvas.focus());
}
remember(element("picture"), showLanes);
remember(element("with-pitch"), showLanes);
addEventListener("selected", showSelection);
addEventListener("scrolled", showCompleteness);
addEventListener("opened", showRecording);
