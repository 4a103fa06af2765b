// Drawing the marks, the proposals and the suggestions: a band over the lanes, and a name in the strip above them.
//
// An item has a `start`, an `end`, a `label`, a `colour` and a `kind`: "right", "wrong", "proposal" or "suggestion".

import { sharedSeconds } from "../common/stretches.js";
import { palette } from "../common/theme.js";
import { fill, font } from "./canvas.js";

const ROWS = 3;
const ROW_PIXELS = 21;
export const STRIP_PIXELS = ROWS * ROW_PIXELS + 3;
const BAR_PIXELS = 4;
const LONGEST_NAME = 28; // characters
const MOST_NAMES = 250; // beyond this, none could be read, and the proposals' bands would only muddy the picture
const NARROWEST_EDGED = 6; // pixels; a narrower band gets no lines at its edges
const LOOKS = {
  right: { band: 0.17, bar: 1, dashes: [], weight: 650 },
  proposal: { band: 0.07, bar: 0.4, dashes: [4, 4], weight: 400 },
  suggestion: { band: 0.1, bar: 0.5, dashes: [2, 3], weight: 400 },
  wrong: { band: 0, bar: 0.3, dashes: null, weight: 400 },
};
const SELECTED = { band: 0.2, weight: 650 };

const looksOf = (item) => ({ ...LOOKS[item.kind], ...(item.isSelected ? SELECTED : {}) });

function nameOf({ label, kind }) {
  const short = label.length > LONGEST_NAME ? `${label.slice(0, LONGEST_NAME - 1)}…` : label;
  return kind === "wrong" ? `not ${short}` : short;
}

// Gives each item in view its pixels and a row, the lowest in which its name has room. With none, it goes unnamed.
export function laidOut(context, view, items) {
  const shown = items.filter((item) => sharedSeconds(item, view) > 0);
  const rowEnds = new Array(ROWS).fill(Number.NEGATIVE_INFINITY);
  return shown.map((item) => {
    const left = view.x(item.start);
    const width = Math.max(1, view.x(item.end) - left);
    if (shown.length > MOST_NAMES) return { item, left, width, row: 0 };
    context.font = font(looksOf(item).weight, 12);
    const name = nameOf(item);
    const nameWidth = context.measureText(name).width + 6;
    const nameLeft = Math.min(Math.max(0, left), view.width - nameWidth);
    const row = rowEnds.findIndex((end) => end <= nameLeft + 1);
    if (row < 0) return { item, left, width, row: 0 };
    rowEnds[row] = Math.max(left + width, nameLeft + nameWidth);
    return { item, left, width, row, name, nameLeft };
  });
}

const bottomOf = (row) => STRIP_PIXELS - row * ROW_PIXELS;

export function drawBands(context, placed, bottom) {
  for (const { item, left, width, row } of placed) {
    if (placed.length > MOST_NAMES && item.kind !== "right") continue;
    const { band, dashes } = looksOf(item);
    fill(context, item.colour, band, left, STRIP_PIXELS, width, bottom - STRIP_PIXELS);
    if (!dashes || width < NARROWEST_EDGED) continue;
    context.save();
    context.beginPath();
    for (const x of [Math.round(left) + 0.5, Math.round(left + width) - 0.5]) {
      context.moveTo(x, bottomOf(row));
      context.lineTo(x, bottom);
    }
    context.setLineDash(dashes);
    Object.assign(context, { strokeStyle: item.colour, globalAlpha: 0.7 });
    context.stroke();
    context.restore();
  }
}

export function drawNames(context, placed) {
  context.textBaseline = "alphabetic";
  for (const { item, left, width, row, name, nameLeft } of placed) {
    const looks = looksOf(item);
    const barTop = bottomOf(row) - BAR_PIXELS;
    fill(context, item.kind === "wrong" ? palette.soft : item.colour, looks.bar, left, barTop, width, BAR_PIXELS);
    if (!name) continue;
    context.font = font(looks.weight, 12);
    context.fillStyle = item.kind === "right" || item.isSelected ? palette.ink : palette.soft;
    context.fillText(name, nameLeft + 1, barTop - 4);
  }
}
