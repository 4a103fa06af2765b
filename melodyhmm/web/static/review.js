// Marking a hit or a segment as right or wrong, moving its edges and changing its label.

import { element, request, showError, withQuery } from "./common.js";

const NUDGE_SECONDS = 0.05;
const NUDGES = { "[": ["start", -1], "]": ["start", 1], ",": ["end", -1], ".": ["end", 1] };
let saving = Promise.resolve(); // changes go one at a time, so each knows what the last one stored

export const marksOf = (file) => saving.then(() => request(withQuery("/api/file/marks", { file }))).then(({ marks }) => marks, () => []);

// A label as the server stores it: without the invisible characters that come with pasted text.
const asStored = (label) => label.replace(/[\ufeff\u202a-\u202e\u2066-\u2069]/g, "").normalize().trim();
const sharedPart = (one, other) => (Math.min(one.end, other.end) - Math.max(one.start, other.start)) / (Math.max(one.end, other.end) - Math.min(one.start, other.start));

export const markFor = (stretch, marks) => marks.find((mark) => mark.label === asStored(stretch.label) && sharedPart(stretch, mark) >= 0.5);

// Adds the controls to a card. `stretch` has start, end and label, and follows the edits.
export function addReview(card, file, stretch, stored, onChange = () => {}) {
  const controls = element("review").content.firstElementChild.cloneNode(true);
  const inputs = Object.fromEntries([...controls.querySelectorAll("input")].map((input) => [input.name, input]));
  let verdict = stored?.right ?? null;
  Object.assign(stretch, stored);

  function draw() {
    for (const [name, input] of Object.entries(inputs)) if (input !== document.activeElement) input.value = stretch[name];
    card.dataset.mark = stored ? (stored.right ? "right" : "wrong") : "";
    for (const name of ["right", "wrong"]) controls.querySelector(`.${name}`).ariaPressed = card.dataset.mark === name;
  }

  // Shows what another tab has made of this mark, so that the next change starts from there.
  async function followOtherTab() {
    const { marks } = await request(withQuery("/api/file/marks", { file })).catch(() => ({ marks: [stored] }));
    const before = stored;
    stored = marks.filter((mark) => sharedPart(before, mark) > 0).sort((a, b) => sharedPart(before, b) - sharedPart(before, a))[0];
    Object.assign(stretch, stored);
  }

  function save(right) {
    verdict = right;
    const { start, end, label } = stretch;
    const wanted = right === null ? null : { start, end, label, right };
    saving = saving.then(async () => {
      try {
        const body = JSON.stringify({ old: stored ?? null, new: wanted });
        const { marks } = await request(withQuery("/api/file/marks", { file }), { method: "PUT", headers: { "Content-Type": "application/json" }, body });
        const distance = (mark) => Math.abs(mark.start - start) + Math.abs(mark.end - end);
        stored = wanted && marks.filter((mark) => mark.label === asStored(label)).sort((a, b) => distance(a) - distance(b))[0];
        showError("");
      } catch (error) {
        if (error.status === 409) await followOtherTab();
        verdict = stored?.right ?? null;
        showError(`The mark was not kept: ${error.message}`);
      }
      draw();
      onChange();
    });
  }

  function edit(name, value) {
    stretch[name] = value;
    draw();
    save(verdict ?? true); // whoever corrects a stretch means it to be kept
  }

  controls.querySelector(".right").onclick = () => save(verdict === true ? null : true);
  controls.querySelector(".wrong").onclick = () => save(verdict === false ? null : false);
  for (const [name, input] of Object.entries(inputs)) {
    input.onchange = () => edit(name, name === "label" ? input.value : input.valueAsNumber);
    input.addEventListener("keydown", (event) => ["Enter", "Escape"].includes(event.key) && card.focus());
  }
  card.tabIndex = 0;
  card.addEventListener("keydown", (event) => {
    if (event.target.matches("input") || event.ctrlKey || event.metaKey || event.altKey) return;
    const actions = {
      r: () => save(true),
      w: () => save(false),
      u: () => save(null),
      l: () => (inputs.label.focus(), inputs.label.select()),
      p: () => card.querySelector(".listen").click(),
      j: () => card.nextElementSibling?.focus(),
      k: () => card.previousElementSibling?.focus(),
    };
    const [edge, way] = NUDGES[event.key] ?? [];
    if (edge) edit(edge, Math.max(0, Number((stretch[edge] + way * NUDGE_SECONDS).toFixed(3))));
    else if (Object.hasOwn(actions, event.key)) actions[event.key]();
    else return;
    event.preventDefault();
  });
  draw();
  card.append(controls);
  return save;
}
