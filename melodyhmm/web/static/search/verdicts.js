// Marking a hit as right or wrong, moving its edges and changing its label.

import { request, withQuery } from "../common/api.js";
import { fromTemplate } from "../common/dom.js";
import { showError } from "../common/notices.js";
import { overlap, rounded } from "../common/stretches.js";
import { change, settled } from "../figures/store.js";

const NUDGE_SECONDS = 0.05;

const marksUrl = (file) => withQuery("/api/file/marks", { file });

// A label as the server stores it: without the invisible characters that come with pasted text.
function asStored(label) {
  const visible = label.replace(/[\ufeff\u202a-\u202e\u2066-\u2069]/g, "");
  return visible.normalize().trim();
}

// Gives no marks where none are kept.
export async function marksOf(file) {
  await settled();
  const { marks } = await request(marksUrl(file)).catch(() => ({ marks: [] }));
  return marks;
}

export function markFor(stretch, marks) {
  return marks.find((mark) => mark.label === asStored(stretch.label) && overlap(stretch, mark) >= 0.5);
}

function nearest(marks, stretch) {
  const touching = marks.filter((mark) => overlap(stretch, mark) > 0);
  return touching.sort((one, other) => overlap(stretch, other) - overlap(stretch, one))[0];
}

// The controls on one hit's card. `stretch` has a start, an end and a label, and follows the edits.
export class VerdictControls {
  #controls = fromTemplate("verdicts");
  #saving = Promise.resolve(); // changes go one at a time, so that each knows what the last one stored

  constructor(card, file, stretch, stored) {
    Object.assign(this, { card, file, stretch, stored, verdict: stored?.right ?? null });
    Object.assign(stretch, stored);
    this.#controls.querySelector(".right").onclick = () => this.#save(this.verdict === true ? null : true);
    this.#controls.querySelector(".wrong").onclick = () => this.#save(this.verdict === false ? null : false);
    for (const input of this.#controls.querySelectorAll("input")) {
      input.onchange = () => this.#edit(input.name, input.name === "label" ? input.value : input.valueAsNumber);
      input.onkeydown = (event) => {
        if (event.key === "Enter" || event.key === "Escape") card.focus();
      };
    }
    card.tabIndex = 0;
    card.addEventListener("keydown", (event) => this.#onKey(event));
    card.append(this.#controls);
    this.#draw();
  }

  #onKey(event) {
    if (event.target.matches("input") || event.ctrlKey || event.metaKey || event.altKey) return;
    const nudge = (edge, way) => this.#edit(edge, Math.max(0, rounded(this.stretch[edge] + way * NUDGE_SECONDS)));
    const commands = {
      r: () => this.#save(true),
      w: () => this.#save(false),
      u: () => this.#save(null),
      l: () => this.#controls.querySelector("[name=label]").select(),
      p: () => this.card.querySelector(".listen").click(),
      j: () => this.card.nextElementSibling?.focus(),
      k: () => this.card.previousElementSibling?.focus(),
      "[": () => nudge("start", -1),
      "]": () => nudge("start", 1),
      ",": () => nudge("end", -1),
      ".": () => nudge("end", 1),
    };
    if (!Object.hasOwn(commands, event.key)) return;
    event.preventDefault();
    commands[event.key]();
  }

  #draw() {
    for (const input of this.#controls.querySelectorAll("input")) {
      if (input !== document.activeElement) input.value = this.stretch[input.name];
    }
    const verdict = this.stored?.right ? "right" : "wrong";
    this.card.dataset.mark = this.stored ? verdict : "";
    for (const name of ["right", "wrong"]) {
      this.#controls.querySelector(`.${name}`).ariaPressed = this.card.dataset.mark === name;
    }
  }

  #edit(name, value) {
    this.stretch[name] = value;
    this.#draw();
    this.#save(this.verdict ?? true); // whoever corrects a stretch means it to be kept
  }

  // `right` is null to take the mark off.
  #save(right) {
    this.verdict = right;
    const { start, end, label } = this.stretch;
    const wanted = right === null ? null : { start, end, label, right };
    this.#saving = this.#saving.then(() => this.#send(wanted));
  }

  async #send(wanted) {
    try {
      const { marks } = await change("PUT", marksUrl(this.file), { old: this.stored ?? null, new: wanted });
      const alike = marks.filter((mark) => mark.label === asStored(wanted?.label ?? ""));
      this.stored = wanted && nearest(alike, wanted);
      showError("");
    } catch (error) {
      // Show what another tab has made of this mark, so that the next change starts from there.
      if (error.status === 409) {
        this.stored = nearest(await marksOf(this.file), this.stored);
        Object.assign(this.stretch, this.stored);
      }
      this.verdict = this.stored?.right ?? null;
      showError(`The mark was not kept: ${error.message}`);
    }
    this.#draw();
  }
}
