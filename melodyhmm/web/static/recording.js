// One recording: its curve and sound, a passage to search for, and its segments, patterns and marks.

import { address, baseName, clock, counted, element, go, player, request, showError, showPager, toggleSound, withQuery } from "./common.js";
import { drawCurve, timeAt } from "./curve.js";
import { addReview, markFor, marksOf } from "./review.js";

const STRETCHES_A_PAGE = 50;
const svg = element("curve");
let file, curve, view, selection, movePlayhead;
let found = []; // by the last labelling or discovery
let stretches = [];
let latestCurve = 0;
let playedFrom = 0;

const secondsShown = () => (svg.clientWidth < 560 ? 10 : 25);

function draw() {
  if (curve) movePlayhead = drawCurve(svg, curve, view, stretches, selection);
}

async function moveTo(start) {
  const ticket = ++latestCurve;
  const wanted = { start: Math.max(0, Math.min(start, (curve?.seconds ?? Infinity) - secondsShown())) };
  const answer = await request(withQuery("/api/file/curve", { file, ...wanted, end: wanted.start + secondsShown() }));
  if (ticket !== latestCurve) return;
  curve = answer;
  view = { ...wanted, end: Math.min(wanted.start + secondsShown(), curve.seconds) };
  const last = Math.max(0, curve.seconds - secondsShown());
  Object.assign(element("position"), { max: Math.ceil(last), value: view.start, hidden: !last });
  draw();
}

const reporting = (work) => (...given) => work(...given).catch((error) => showError(error.message));

function select(start, end) {
  selection = end > start ? { start: Number(start.toFixed(3)), end: Number(end.toFixed(3)) } : null;
  for (const [id, time] of [["from", start], ["to", end]]) {
    if (element(id) !== document.activeElement) element(id).value = Number.isFinite(time) ? time.toFixed(2) : "";
  }
  element("find-passage").disabled = element("mark-passage").disabled = !selection;
  draw();
}

function play(button, { start, end }) {
  playedFrom = start;
  toggleSound(button, withQuery("/api/file/audio", { file, start, end }));
}

function card(stretch, stored) {
  const item = element("stretch").content.firstElementChild.cloneNode(true);
  const listen = item.querySelector(".listen");
  item.querySelector("p").textContent = stretch.about ?? "your mark";
  listen.ariaLabel = `Play from ${clock(stretch.start)}`;
  listen.onclick = () => play(listen, stretch);
  item.addEventListener("focusin", () => {
    select(stretch.start, stretch.end);
    if (view && (stretch.start < view.start || stretch.start > view.end - 1)) reporting(moveTo)(stretch.start - 1);
  });
  stretch.save = addReview(item, file, stretch, stored, () => select(stretch.start, stretch.end));
  return (stretch.card = item);
}

function showPage(page) {
  element("stretches").replaceChildren(...stretches.slice((page - 1) * STRETCHES_A_PAGE, page * STRETCHES_A_PAGE).map(({ card }) => card));
  showPager(element("stretch-pages"), page, Math.ceil(stretches.length / STRETCHES_A_PAGE), showPage);
}

async function showStretches(title) {
  const opened = file;
  const marks = await marksOf(file);
  if (opened !== file) return;
  stretches = found.map((stretch) => ({ ...stretch }));
  for (const stretch of stretches) {
    const stored = markFor(stretch, marks);
    if (stored) marks.splice(marks.indexOf(stored), 1);
    card(stretch, stored);
  }
  for (const mark of marks) card(stretches[stretches.push({ ...mark }) - 1], mark);
  element("found").textContent = title ?? (marks.length ? counted(marks.length, "mark") : "");
  showPage(1);
  draw();
}

async function ask(doing, route, options, read) {
  const opened = file;
  showError("");
  element("found").textContent = doing;
  const answer = await request(route, { method: "POST", ...options }).finally(() => (element("found").textContent = ""));
  if (opened === file) await showStretches(read(answer));
}

const label = reporting((upload) =>
  ask("Labelling…", withQuery("/api/file/label", { file, name: upload.name }), { body: upload }, ({ segments }) => {
    found = segments.map(({ start, end, label, probability }) => ({ start, end, label, about: `probability ${probability.toFixed(2)}` }));
    return counted(found.length, "segment");
  }),
);

const discover = reporting(() =>
  ask("Comparing…", withQuery("/api/file/discover", { file }), {}, ({ patterns }) => {
    found = patterns.flatMap(({ rank, occurrences }) =>
      occurrences.map(({ start, end }, at) => ({ start, end, label: `pattern ${rank}`, about: `${at + 1} of ${occurrences.length}` })),
    );
    return patterns.length ? counted(patterns.length, "pattern") : "No pattern. Chance can explain all that comes again.";
  }),
);

export const showRecording = reporting(async () => {
  const { file: wanted, from, to } = address();
  if (wanted !== file) [file, curve, found, stretches] = [wanted, null, [], []];
  svg.replaceChildren();
  Object.assign(element("recording-name"), { textContent: baseName(file), title: file });
  select(Number(from), Number(to));
  await Promise.all([moveTo((Number(from) || 0) - 2), showStretches(found.length ? element("found").textContent : null)]);
});

svg.addEventListener("pointerdown", (down) => {
  if (!curve) return;
  const anchor = timeAt(svg, view, down.clientX);
  svg.setPointerCapture(down.pointerId);
  document.activeElement.blur();
  svg.onpointermove = ({ clientX }) => select(...[anchor, timeAt(svg, view, clientX)].sort((a, b) => a - b));
  select(NaN, NaN);
});
svg.addEventListener("lostpointercapture", () => (svg.onpointermove = null));
for (const id of ["from", "to"]) element(id).addEventListener("input", () => select(element("from").valueAsNumber, element("to").valueAsNumber));
element("position").addEventListener("input", ({ target }) => reporting(moveTo)(target.valueAsNumber));
element("hear").addEventListener("click", ({ target }) => view && play(target, selection ?? view));
element("find-passage").addEventListener("click", () => {
  go({ ...address(), from: selection.start, to: selection.end }, null, true);
  go({ query_file: file, query_start: selection.start, query_end: selection.end });
});
element("mark-passage").addEventListener("click", () => {
  const stretch = { ...selection, label: stretches[0]?.label ?? "figure" };
  card(stretch);
  stretches.unshift(stretch);
  showPage(1);
  stretch.save(true);
  stretch.card.querySelector("[name=label]").select();
});
element("label-with").addEventListener("click", () => element("labeller").click());
element("labeller").addEventListener("change", ({ target }) => {
  if (target.files[0]) label(target.files[0]);
  target.value = "";
});
element("discover").addEventListener("click", discover);
for (const type of ["timeupdate", "pause"]) player.addEventListener(type, () => movePlayhead?.(player.paused ? null : playedFrom + player.currentTime));
addEventListener("resize", () => curve && !element("recording").hidden && reporting(moveTo)(view.start));
