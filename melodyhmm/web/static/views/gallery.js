// The gallery: all occurrences of one figure side by side, so that an odd one stands out and can be judged there.

import { address, go, linkTo, noteInAddress, pageInAddress, placeOf } from "../common/address.js";
import { request, turns, withQuery } from "../common/api.js";
import { element, fromTemplate, showPager } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { soundOf, toggleSound } from "../common/player.js";
import { lengthOf } from "../common/stretches.js";
import { baseName, clock, counted, percent } from "../common/text.js";
import { isShortcut } from "../desk/keys.js";
import { useFigureList } from "../figures/list.js";
import { changeMarks, colourOf, figureNamed, figureWithKey, isSettled, store } from "../figures/store.js";
import { rangeOf } from "../timeline/pitch-range.js";
import { drawCurve, drawSpectrogram } from "./thumbnails.js";

const CARDS_A_PAGE = 120;
const list = element("cards");
const nextTurn = turns();
let shown = { figure: null, makings: null };
let hasJudged = false; // whether the next change is one that a card shows already

const isShown = () => address().view === "gallery";

// When this changes, so do the cards.
const makingsOf = (figure) => JSON.stringify([figureNamed(figure) ?? store.figures[0], store.lesson?.classifier]);

function showVerdict(item, occurrence) {
  const { by, label, right = true, probability } = occurrence;
  let verdict = by === "person" ? "yours" : percent(probability);
  if (!right) verdict = "wrong";
  else if (label !== shown.figure) verdict = `→ ${label}`;
  item.dataset.by = right && label === shown.figure ? by : "nobody";
  item.querySelector(".verdict").textContent = verdict;
}

// A card stays in its place when it is judged, so that the others do not move under the user's eyes.
async function judge(item, occurrence, label, right) {
  const { file, start, end } = occurrence;
  const old =
    occurrence.by === "person" ? { start, end, label: occurrence.label, right: occurrence.right ?? true } : null;
  hasJudged = true;
  const before = { right: true, ...occurrence };
  showVerdict(item, Object.assign(occurrence, { by: "person", label, right }));
  const isKept = await changeMarks([{ file, old, new: { start, end, label, right } }]);
  if (!isKept) showVerdict(item, Object.assign(occurrence, before));
}

function neighbour(item, key) {
  const columns = getComputedStyle(list).gridTemplateColumns.split(" ").length;
  const steps = { ArrowLeft: -1, k: -1, ArrowRight: 1, j: 1, ArrowUp: -columns, ArrowDown: columns };
  return list.children[[...list.children].indexOf(item) + steps[key]];
}

function onKey(event, item, occurrence) {
  const figure = figureWithKey(event.key);
  const next = neighbour(item, event.key);
  const commands = {
    r: () => judge(item, occurrence, shown.figure, true),
    w: () => judge(item, occurrence, shown.figure, false),
    p: () => item.querySelector(".hear").click(),
    o: () => go(placeOf(occurrence)),
  };
  if (isShortcut(event)) return;
  if (next) next.querySelector(".hear").focus();
  else if (figure) judge(item, occurrence, figure.name, true);
  else if (Object.hasOwn(commands, event.key)) commands[event.key]();
  else return;
  event.preventDefault();
}

function card(occurrence, number) {
  const item = fromTemplate("card");
  const hear = item.querySelector(".hear");
  const place = `${baseName(occurrence.file)} ${clock(occurrence.start)}`;
  hear.ariaLabel = `Play ${place}`;
  hear.onclick = () => toggleSound(hear, soundOf(occurrence));
  // The cards are one stop for Tab, and the arrows move among them.
  hear.tabIndex = number ? -1 : 0;
  hear.onfocus = () => {
    for (const other of list.querySelectorAll(".hear")) other.tabIndex = other === hear ? 0 : -1;
  };
  Object.assign(linkTo(item.querySelector("a"), placeOf(occurrence)), {
    textContent: baseName(occurrence.file),
    title: place,
  });
  item.querySelector(".time").textContent = clock(occurrence.start);
  item.querySelector(".right").onclick = () => judge(item, occurrence, shown.figure, true);
  item.querySelector(".wrong").onclick = () => judge(item, occurrence, shown.figure, false);
  item.onkeydown = (event) => onKey(event, item, occurrence);
  showVerdict(item, occurrence);
  return item;
}

async function drawCards({ occurrences, usual }, picture) {
  const lengths = occurrences.map(lengthOf).sort((one, other) => one - other);
  const pitches = occurrences.flatMap(({ curve }) => curve.filter((pitch) => pitch !== null));
  const range = rangeOf(pitches) ?? { low: -1, high: 1 };
  const scale = { ...range, usual, colour: colourOf(shown.figure), seconds: 1.5 * lengths[lengths.length >> 1] };
  const highest = Number(element("picture").value) || 8000;
  for (const [number, canvas] of [...list.querySelectorAll("canvas")].entries()) {
    if (picture === "curve") drawCurve(canvas, occurrences[number], scale);
    else await drawSpectrogram(canvas, occurrences[number], scale, highest);
  }
}

export async function showGallery() {
  const isLatest = nextTurn();
  const figure = (figureNamed(address().figure) ?? store.figures[0])?.name;
  // A classifier that reads spectra has found that the pitch says little.
  const { order = "oddness", picture = store.lesson?.inputs === "mel" ? "spectrogram" : "curve" } = address();
  const page = pageInAddress();
  shown = { figure, makings: makingsOf(figure) };
  useFigureList(({ name }) => go({ ...address(), figure: name, page: null }), figure);
  element("gallery-order").value = order;
  element("gallery-picture").value = picture;
  element("gallery-title").textContent = figure ?? "There are no figures yet";
  if (!figure) return list.replaceChildren();

  const skip = (page - 1) * CARDS_A_PAGE;
  const answer = await request(withQuery("/api/gallery", { figure, order, skip, top: CARDS_A_PAGE }));
  if (!isLatest() || !isShown()) return;
  element("gallery-count").textContent = counted(answer.total, "occurrence");
  list.style.setProperty("--colour", colourOf(figure));
  const focused = [...list.children].findIndex((item) => item.contains(document.activeElement));
  list.replaceChildren(...answer.occurrences.map(card));
  list.children[Math.min(focused, list.children.length - 1)]?.querySelector(".hear").focus();
  const pages = Math.ceil(answer.total / CARDS_A_PAGE);
  showPager(element("gallery-pages"), page, pages, (wanted) => go({ ...address(), page: wanted }));
  list.ariaBusy = "true";
  await drawCards(answer, picture);
  if (isLatest()) list.ariaBusy = "false";
}

const showAgain = reporting(async () => isShown() && showGallery());

for (const key of ["order", "picture"]) {
  element(`gallery-${key}`).onchange = ({ target }) => go({ ...address(), [key]: target.value }, null, true);
}
for (const type of ["themed", "travelled"]) addEventListener(type, showAgain);
addEventListener("changed", () => {
  if (hasJudged) shown.makings = makingsOf(shown.figure);
  hasJudged &&= !isSettled();
  if (shown.makings !== makingsOf(shown.figure)) showAgain();
});
addEventListener("renamed", ({ detail: renamed }) => {
  if (isShown() && renamed.has(shown.figure)) noteInAddress({ figure: renamed.get(shown.figure) });
});
