// The lane with the pitch curve, over a grid of notes.

import { request, withQuery } from "../common/api.js";
import { holds, widened } from "../common/stretches.js";
import { pitchName } from "../common/text.js";
import { palette } from "../common/theme.js";
import { caption, cleared, fill } from "./canvas.js";
import { rangeOf, steadied } from "./pitch-range.js";
import { COLUMNS, Tiles } from "./tiles.js";

const FINEST_LEVEL = 3; // 8 ms, which is finer than any tracker's frames
const WIDEST_STEP = 3; // semitones; a wider jump is not joined
const LONGEST_JOINED_SECONDS = 0.15; // points that lie farther apart are drawn as dots
const CONTEXT_SECONDS = 1; // on each side of the view, which counts in the choice of the range
const GRID_STEPS = [1, 2, 3, 6, 12, 24]; // semitones
const LEAST_GRID_PIXELS = 22;

// Adds a curve to the context's path. `x` takes a point's number, and `y` its pitch, which is null where there is none.
export function traceCurve(context, pitches, x, y, widestStep = WIDEST_STEP) {
  for (const [number, pitch] of pitches.entries()) {
    if (pitch === null) continue;
    const before = pitches[number - 1] ?? Number.POSITIVE_INFINITY;
    if (Math.abs(pitch - before) >= widestStep) context.moveTo(x(number) - 0.01, y(pitch));
    context.lineTo(x(number), y(pitch));
  }
}

function fetchCurve(file, start, end) {
  const reach = widened({ start, end }, (4 * (end - start)) / COLUMNS); // so that the line goes on into the next tile
  return request(withQuery("/api/file/curve", { file, ...reach, points: 2 * COLUMNS }));
}

function pitchesIn(tiles, stretch) {
  return tiles.flatMap(({ content: { pitches, start, step } }) =>
    pitches.filter((pitch, number) => pitch !== null && holds(stretch, start + number * step)),
  );
}

export class PitchLane {
  #layer = document.createElement("canvas");
  range = null;

  constructor(file, onArrival) {
    this.tiles = new Tiles((start, end) => fetchCurve(file, start, end), onArrival, FINEST_LEVEL);
  }

  // While `isHeld`, as during a drag, the range stays as it is.
  draw(context, view, lane, isHeld) {
    const tiles = this.tiles.inView(view);
    if (this.tiles.isComplete && !isHeld) {
      this.range = steadied(this.range, rangeOf(pitchesIn(tiles, widened(view, CONTEXT_SECONDS))));
    }
    if (!this.range) return;
    for (const pitch of this.#grid(lane)) {
      fill(context, palette.line, 0.7, 0, Math.round(lane.top + this.#y(pitch, lane)), view.width, 1);
    }
    const layer = cleared(this.#layer, view.width, lane.height);
    Object.assign(layer, { strokeStyle: palette.ink, lineWidth: 1.6, lineJoin: "round", lineCap: "round" });
    for (const tile of tiles) this.#drawTile(layer, view, lane, tile);
    context.drawImage(this.#layer, 0, lane.top, view.width, lane.height);
  }

  // Each note is a bar that is a semitone high, with a line at its start so that repeated notes can be told apart.
  drawNotes(context, view, lane, notes) {
    if (!this.range) return;
    for (const { start, end, pitch } of notes) {
      if (end < view.start || start > view.end) continue;
      const top = Math.max(0, this.#y(pitch + 0.5, lane));
      const height = Math.min(lane.height, this.#y(pitch - 0.5, lane)) - top;
      if (height <= 0) continue;
      fill(context, palette.accent, 0.3, view.x(start), lane.top + top, view.x(end) - view.x(start), height);
      fill(context, palette.accent, 0.9, view.x(start), lane.top + top, 1.5, height);
    }
  }

  drawAxis(context, _view, lane) {
    if (!this.range) return;
    for (const pitch of this.#grid(lane)) {
      const y = this.#y(pitch, lane);
      if (y > 7 && y < lane.height - 7) caption(context, pitchName(pitch), 6, lane.top + y);
    }
  }

  #drawTile(layer, view, lane, { start, end, content: curve }) {
    const left = Math.round(view.x(start));
    const width = Math.round(view.x(end)) - left;
    layer.save();
    layer.beginPath();
    layer.rect(left, 0, width, lane.height);
    layer.clip();
    layer.clearRect(left, 0, width, lane.height);
    layer.beginPath();
    const x = (number) => view.x(curve.start + number * curve.step);
    const widestStep = curve.step > LONGEST_JOINED_SECONDS ? 0 : WIDEST_STEP;
    traceCurve(layer, curve.pitches, x, (pitch) => this.#y(pitch, lane), widestStep);
    layer.stroke();
    layer.restore();
  }

  #y(pitch, lane) {
    return (lane.height * (this.range.high - pitch)) / (this.range.high - this.range.low);
  }

  #grid(lane) {
    const { low, high } = this.range;
    const step = GRID_STEPS.find((own) => (own * lane.height) / (high - low) >= LEAST_GRID_PIXELS) ?? 48;
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, offset) => (first + offset) * step);
  }
}
