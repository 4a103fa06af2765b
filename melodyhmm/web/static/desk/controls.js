// The buttons and fields around the timeline, which do what its keys do.

import { go, linkTo, noteInAddress } from "../common/address.js";
import { element } from "../common/dom.js";
import { remember } from "../common/preferences.js";
import { lengthOf } from "../common/stretches.js";
import { clock, percent } from "../common/text.js";
import { colourOf } from "../figures/store.js";
import { markRight, markWrong, moveEdge, stretchToComplete, toggleComplete, unmark } from "./actions.js";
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

function takeTypedEdge(edge, input) {
  const typed = { start: element("from").valueAsNumber, end: element("to").valueAsNumber };
  if (desk.selection && Number.isFinite(input.valueAsNumber)) moveEdge(edge, input.valueAsNumber);
  else if (typed.end > typed.start) select(typed);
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
for (const [id, edge] of Object.entries({ from: "start", to: "end" })) {
  element(id).addEventListener("change", () => takeTypedEdge(edge, element(id)));
  element(id).addEventListener("keydown", (event) => event.key === "Enter" && timeline.canvas.focus());
}
remember(element("picture"), showLanes);
remember(element("with-pitch"), showLanes);
addEventListener("selected", showSelection);
addEventListener("scrolled", showCompleteness);
addEventListener("opened", showRecording);

// After a click on a control, the keys go to the timeline again. Someone who came by Tab keeps their place.
let cameByPointer = false;
addEventListener("pointerdown", () => {
  cameByPointer = true;
});
addEventListener("keydown", () => {
  cameByPointer = false;
});
for (const type of ["click", "change"]) {
  addEventListener(type, ({ target }) => {
    const isDone = target.closest(type === "click" ? "button" : "select, [type=checkbox]");
    const isAtDesk = !element("desk").hidden && !document.querySelector("dialog[open]");
    if (isDone && isAtDesk && cameByPointer) timeline.canvas.focus({ preventScroll: true });
  });
}
