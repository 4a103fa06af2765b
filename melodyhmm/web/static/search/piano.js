// The piano keys on the screen.

import { make } from "../common/dom.js";
import { pitchClass, pitchName } from "../common/text.js";
import { playTune } from "./synth.js";

const LOWEST_KEY = 55;
const HIGHEST_KEY = 79;
const MIDDLE_C = 60;
const PITCHES = Array.from({ length: HIGHEST_KEY - LOWEST_KEY + 1 }, (_, number) => LOWEST_KEY + number);

const isWhite = (pitch) => pitchClass(pitch).length === 1;

function keyOf(pitch, onNote) {
  const key = make("button", { type: "button", className: isWhite(pitch) ? "white" : "black" });
  key.tabIndex = pitch === MIDDLE_C ? 0 : -1;
  key.ariaLabel = pitchName(pitch);
  if (isWhite(pitch)) {
    key.textContent = pitch % 12 ? pitchClass(pitch) : pitchName(pitch);
  } else {
    const whites = PITCHES.filter(isWhite);
    key.style.left = `${(100 * whites.filter((white) => white < pitch).length) / whites.length}%`;
  }
  key.addEventListener("click", () => {
    playTune([{ pitches: [pitch], seconds: 0.35 }]);
    onNote(pitchName(pitch));
  });
  return key;
}

export function buildPiano(toolbar, onNote) {
  const keys = PITCHES.map((pitch) => keyOf(pitch, onNote));
  toolbar.append(...keys);
  // The keys are one stop for Tab, and the arrows move among them.
  toolbar.addEventListener("keydown", (event) => {
    const next = keys[keys.indexOf(event.target) + { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
    if (!next) return;
    for (const key of keys) key.tabIndex = key === next ? 0 : -1;
    next.focus();
  });
}
