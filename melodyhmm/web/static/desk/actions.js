// What can be done with the selection. Each change shows at once, and goes to the server in its turn.

import { withQuery } from "../common/api.js";
import { reporting, showError, showNotice } from "../common/notices.js";
import { holds, middleOf, rounded, sharedSeconds } from "../common/stretches.js";
import { clock, counted } from "../common/text.js";
import { nameFigure } from "../figures/dialogs.js";
import { adopt, change, changeMarks, figureNamed } from "../figures/store.js";
import { asItem, coincide, desk, forgetReading, isMark, items, moveCursor, select, selectItem, view } from "./desk.js";

const NUDGE_PIXELS = 3;
const NOTHING_SELECTED = "Select something first: drag over the picture, or hold Shift and press an arrow.";

const asMark = ({ start, end, label, right }) => ({ start, end, label, right });

const isTooSoon = () => desk.review?.isReady() === false;

function showInPlaceOf(old, mark) {
  forgetReading();
  desk.marks = [...desk.marks.filter((own) => !coincide(own, old)), ...(mark ? [mark] : [])];
}

// Gives whether the change was kept. If it was not, the picture goes back to what is stored.
async function replaceMark(item, mark) {
  const { recording } = desk;
  const old = isMark(item) ? asMark(item) : null;
  showInPlaceOf(old, mark);
  if (item?.kind === "proposal") desk.proposals = desk.proposals.filter((own) => own.start !== item.start);
  const step = await changeMarks([{ file: recording.file, old, new: mark }]);
  if (!step && recording === desk.recording) {
    showInPlaceOf(mark, old);
    select(item ?? mark, item);
  }
  return Boolean(step);
}

// Makes the selection a mark. A new one is let go of, so that the next drag can begin at its edge.
function judge(label, right, { start, end, item } = desk.selection) {
  const mark = { start, end, label, right };
  const saving = replaceMark(item, mark);
  if (item) selectItem(asItem(mark));
  else moveCursor(end);
  if (item) desk.review?.onAnswer(saving);
  return saving;
}

export function markAs(figure) {
  if (isTooSoon()) return;
  if (desk.selection) judge(figure.name, true);
  else showError(NOTHING_SELECTED);
}

export function markAsNew() {
  const { selection } = desk;
  if (!selection) return nameFigure();
  nameFigure(async (name) => {
    if (!name.trim()) throw new Error("Give the figure a name.");
    const isNew = !figureNamed(name.trim());
    if (!(await judge(name.trim(), true, selection))) return;
    adopt(await change("GET", "/api/figures")); // its key must work from the next press on
    if (isNew && desk.complete.length) showNotice("Mark the new figure in the completely marked stretches too.");
  });
}

// With a plain stretch selected, this accepts every proposal in it.
export async function markRight() {
  const { selection } = desk;
  if (isTooSoon()) return;
  if (!selection) return showError(NOTHING_SELECTED);
  if (selection.item) return judge(selection.item.label, true);
  const inside = desk.proposals.filter((own) => holds(selection, middleOf(own)));
  if (!inside.length) return showError("There is no proposal in the selection. To mark it, press a figure's key.");
  const step = await changeMarks(inside.map((own) => ({ file: own.file, new: asMark({ ...own, right: true }) })));
  if (step) showNotice(`Accepted ${counted(inside.length, "proposal")}.`);
}

export function markWrong() {
  const item = desk.selection?.item;
  if (isTooSoon()) return;
  if (item) judge(item.label, false);
  else showError("Select a proposal or a mark first: click it, or press J.");
}

export function unmark() {
  const { selection } = desk;
  if (!isMark(selection?.item)) return showError("Select one of your marks first. To reject a proposal, press W.");
  replaceMark(selection.item, null);
  select(selection);
  desk.review?.onUnmark();
}

// Stores the edges of a selected mark. Those of a proposal wait until it has been judged.
export function keepEdges() {
  const { start, end, item } = desk.selection ?? {};
  if (!isMark(item) || (start === item.start && end === item.end)) return;
  const mark = asMark({ ...item, start, end });
  replaceMark(item, mark);
  selectItem(asItem(mark));
}

// `edge` is "start" or "end". An edge is never moved past the other.
export function moveEdge(edge, time) {
  const moved = { ...desk.selection, [edge]: time };
  if (rounded(moved.end) > rounded(moved.start)) select(moved, moved.item);
  keepEdges();
}

export function nudge(edge, way) {
  if (desk.selection) moveEdge(edge, desk.selection[edge] + way * Math.max(0.001, NUDGE_PIXELS * view.secondsAPixel));
}

// The stretch that "completely marked" speaks of: the selection, unless that is one item; or else all that is in view.
export function stretchToComplete() {
  const { start, end } = desk.selection && !desk.selection.item ? desk.selection : view;
  const isComplete = desk.complete.some((own) => sharedSeconds(own, { start, end }) > end - start - 0.002);
  return { start, end, isComplete };
}

export const toggleComplete = reporting(async () => {
  const { start, end, isComplete } = stretchToComplete();
  const url = withQuery("/api/file/complete", { file: desk.recording.file });
  await change("PUT", url, { start, end, complete: !isComplete });
  const meaning = isComplete ? "no longer counts as completely marked" : "is completely marked: the rest is no figure";
  showNotice(`${clock(start)} to ${clock(end)} ${meaning}.`);
});

// Selects the next item after the selection or the cursor, or with a `way` of -1 the one before.
export function step(way) {
  const all = items();
  const selected = desk.selection?.item;
  const place = all.findIndex((own) => coincide(own, selected));
  const ahead = all.filter((own) => way * (own.start - desk.cursor) >= 0);
  const next = place >= 0 ? all[place + way] : ahead.at(way > 0 ? 0 : -1);
  if (!next) return;
  selectItem(next);
  view.reveal(next);
}
