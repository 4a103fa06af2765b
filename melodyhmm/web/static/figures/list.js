// The list of figures: each one's key, colour and counts, and how it did on held-out marks.

import { element, fromTemplate } from "../common/dom.js";
import { showLines } from "../common/notices.js";
import { counted, percent } from "../common/text.js";
import { editFigure } from "./dialogs.js";
import { store } from "./store.js";

const FIRST_MARKS = 3;
let choose = () => {};
let current = null;
let drawn = null; // what the list shows; replacing its buttons for nothing could swallow a click

// Gives the held-out result; or if that is faultless and the figure still needs more, the reason why.
function shortVerdict({ held_out: trial, marks, sureness, needs_more: needsMore }) {
  if (marks < FIRST_MARKS) return `mark ${FIRST_MARKS - marks} more`;
  if (needsMore && sureness && (!trial || trial.f1 === 1)) return `${percent(sureness)} sure`;
  return trial ? `${trial.found}/${trial.marks} found` : "";
}

function explanation(figure) {
  const parts = [`${counted(figure.marks, "mark")} of yours and ${counted(figure.proposals, "proposal")}.`];
  const trial = figure.held_out;
  if (trial) parts.push(`${trial.found} of ${trial.marks} held-out marks were found.`);
  if (trial?.false_alarms) parts.push(`It was found ${counted(trial.false_alarms, "time")} where it is not.`);
  if (trial?.taken_for) parts.push(`It was most often taken for ${trial.taken_for}.`);
  if (figure.sureness) parts.push(`The model is ${percent(figure.sureness)} sure of its proposals.`);
  if (figure.needs_more) parts.push("It needs more marks.");
  return parts.join(" ");
}

function chip(figure) {
  const item = fromTemplate("figure");
  const button = item.querySelector(".choose");
  const edit = item.querySelector(".edit");
  item.style.setProperty("--colour", figure.colour);
  item.classList.toggle("needs-more", figure.needs_more);
  item.querySelector("kbd").textContent = figure.key ?? "";
  item.querySelector(".name").textContent = figure.name;
  item.querySelector(".marks").textContent = figure.marks;
  item.querySelector(".proposals").textContent = figure.proposals ? `+${figure.proposals}` : "";
  item.querySelector(".trial").textContent = shortVerdict(figure);
  button.title = `${figure.name}: ${explanation(figure)}`;
  button.ariaCurrent = figure.name === current ? "true" : null;
  button.onclick = () => choose(figure);
  edit.ariaLabel = `Rename, merge or delete ${figure.name}`;
  edit.onclick = () => editFigure(figure);
  return item;
}

// Says in one line what the next step is.
function advice() {
  const { figures, lesson } = store;
  if (!figures.length) return "Drag over a figure in a recording, and press N to name it.";
  const weak = figures.filter((figure) => figure.needs_more).length;
  if (!lesson) return weak ? "Drag, and press a figure's key. Mark three of each, and then Teach." : "Ready to Teach.";
  const trials = figures.map((figure) => figure.held_out).filter(Boolean);
  const total = (name) => trials.reduce((sum, trial) => sum + trial[name], 0);
  const parts = trials.length ? [`${total("found")} of ${total("marks")} held-out marks were found.`] : [];
  if (weak) parts.push(`${counted(weak, "figure needs", "figures need")} more (▲).`);
  if (lesson.marks_changed) parts.push("Teach again to use your latest marks.");
  return parts.join(" ");
}

function draw() {
  const wanted = JSON.stringify([store.figures, store.lesson, store.problems, current]);
  if (wanted === drawn) return;
  drawn = wanted;
  const list = element("figure-list");
  const focused = [...list.querySelectorAll("button")].indexOf(document.activeElement);
  list.replaceChildren(...store.figures.map(chip));
  list.querySelectorAll("button")[focused]?.focus();
  element("advice").textContent = advice();
  element("figure-names").replaceChildren(...store.figures.map(({ name }) => new Option(name)));
  const warnings = [...store.problems, ...(store.lesson?.warnings ?? [])];
  showLines(element("lesson-warnings"), counted(warnings.length, "warning"), warnings);
}

// Tells the list what a click on a figure does in this view, and which figure to highlight.
export function useFigureList(onChoose, highlighted = null) {
  choose = onChoose;
  current = highlighted;
  draw();
}

addEventListener("changed", draw);
