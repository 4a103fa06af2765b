// A stretch of a recording's pitch curve, with its labelled stretches and the selection.

import { clock } from "./common.js";
import { addShape, nameOf } from "./tune.js";

const LEFT = 34;
const TOP = 18;
const BOTTOM = 18;
const WIDEST_STEP = 5; // semitones; a wider jump is not joined

export function timeAt(svg, { start, end }, clientX) {
  const { left, width } = svg.getBoundingClientRect();
  return start + (end - start) * Math.min(1, Math.max(0, (clientX - left - LEFT) / (width - LEFT)));
}

// Gives a function that moves the playhead to a time, or hides it.
export function drawCurve(svg, curve, view, stretches, selection) {
  const { width, height } = svg.getBoundingClientRect();
  const voiced = curve.pitches.filter((pitch) => pitch !== null).sort((a, b) => a - b);
  const [low, high] = [0.01, 0.99].map((share) => voiced[Math.floor(share * voiced.length)] ?? 60);
  const [middle, reach] = [(low + high) / 2, Math.max(high - low + 3, 8) / 2];
  const x = (time) => LEFT + (width - LEFT) * Math.min(1, Math.max(0, (time - view.start) / (view.end - view.start)));
  const y = (pitch) => TOP + (height - TOP - BOTTOM) * Math.min(1, Math.max(0, (middle + reach - pitch) / (2 * reach)));
  const box = ({ start, end }, kind) => addShape(svg, "rect", { x: x(start), y: TOP, width: Math.max(0, x(end) - x(start)), height: height - TOP - BOTTOM, class: kind });
  svg.replaceChildren();
  for (let pitch = Math.ceil(middle - reach); pitch <= middle + reach; pitch++) {
    if (pitch % (reach > 9 ? 6 : 3)) continue;
    addShape(svg, "line", { x1: LEFT, x2: width, y1: y(pitch), y2: y(pitch), class: "grid" });
    addShape(svg, "text", { y: y(pitch), dy: 4 }).textContent = nameOf(pitch);
  }
  for (let time = Math.ceil(view.start / 5) * 5; x(time) < width - 30; time += 5) {
    addShape(svg, "text", { x: x(time), y: height - 3 }).textContent = clock(time).slice(0, -2);
  }
  let free = 0; // where the last label's text ends
  for (const stretch of stretches.filter(({ start, end }) => start < view.end && end > view.start).sort((a, b) => a.start - b.start)) {
    box(stretch, `stretch ${stretch.card?.dataset.mark ?? ""}`);
    if (x(stretch.start) < free) continue;
    const text = Object.assign(addShape(svg, "text", { x: x(stretch.start), y: TOP - 5 }), { textContent: stretch.label.slice(0, 24) });
    free = x(stretch.start) + text.getComputedTextLength() + 4;
  }
  if (selection) box(selection, "selection");
  const points = curve.pitches.map((pitch, at) => {
    const before = curve.pitches[at - 1] ?? Infinity;
    return pitch === null ? "" : `${Math.abs(pitch - before) < WIDEST_STEP ? "L" : "M"}${x(curve.start + at * curve.step).toFixed(1)} ${y(pitch).toFixed(1)}`;
  });
  addShape(svg, "path", { d: points.join("") });
  const head = addShape(svg, "line", { y1: TOP, y2: height - BOTTOM, class: "playhead", visibility: "hidden" });
  return (time) => {
    head.setAttribute("visibility", time === null ? "hidden" : "visible");
    for (const end of ["x1", "x2"]) head.setAttribute(end, x(time ?? 0));
  };
}
