// A query's notes as a piano roll. Its places are percentages of the picture.

import { addShape } from "../common/dom.js";

const NARROWEST_RANGE = 5; // semitones
const PIXELS_A_LETTER = 11;

export function drawRoll(svg, melody) {
  svg.replaceChildren();
  svg.setAttribute("aria-label", melody ? `Piano roll of ${melody.text}` : "No notes yet");
  if (!melody) {
    addShape(svg, "text", { x: "50%", y: "54%", "text-anchor": "middle" }).textContent = "Your tune appears here";
    return;
  }
  const pitches = melody.notes.flatMap((note) => note.pitches);
  const top = Math.max(...pitches);
  const range = Math.max(top - Math.min(...pitches), NARROWEST_RANGE);
  const total = melody.notes.reduce((sum, note) => sum + note.seconds, 0);
  let left = 2;
  for (const note of melody.notes) {
    const width = (96 * note.seconds) / total;
    for (const [number, pitch] of note.pitches.entries()) {
      const place = { x: `${left}%`, y: `${20 + (64 * (top - pitch)) / range}%` };
      addShape(svg, "rect", { ...place, width: `${width}%`, height: 9, rx: 3, class: note.optional ? "optional" : "" });
      const name = note.names[number];
      const hasRoom = (width * svg.clientWidth) / 100 > PIXELS_A_LETTER * name.length;
      if (hasRoom) addShape(svg, "text", { ...place, dx: 2, dy: -3 }).textContent = name;
    }
    left += width;
  }
}
