// The gallery's small pictures: a pitch curve over the figure's usual one, or a spectrogram.

import { palette } from "../common/theme.js";
import { pause } from "../common/waiting.js";
import { cleared, tint } from "../timeline/canvas.js";
import { traceCurve } from "../timeline/pitch-lane.js";
import { fetchPicture } from "../timeline/sound-lane.js";

const WIDEST_STEP = 6; // semitones; a small curve has few points, and so takes wide steps
const RETRY_MILLISECONDS = 500;
const NARROWEST_SHARE = 0.25; // of the card, for the shortest occurrences

// All cards have one scale, so that a long occurrence is wider and a wide one is taller.
// `scale` has the `low` and the `high` pitch, the `seconds` of a full card, the `usual` curve and the `colour`.
function extentOf(canvas, { start, end }, scale) {
  const width = canvas.clientWidth * Math.min(1, Math.max(NARROWEST_SHARE, (end - start) / scale.seconds));
  return { left: (canvas.clientWidth - width) / 2, width };
}

export function drawCurve(canvas, occurrence, scale) {
  const context = cleared(canvas);
  const { left, width } = extentOf(canvas, occurrence, scale);
  const x = (number) => left + (width * number) / (occurrence.curve.length - 1);
  const y = (pitch) => (canvas.clientHeight * (scale.high - pitch)) / (scale.high - scale.low);
  for (const [curve, strokeStyle, lineWidth] of [
    [scale.usual, palette.line, 6],
    [occurrence.curve, scale.colour, 2],
  ]) {
    Object.assign(context, { strokeStyle, lineWidth, lineJoin: "round", lineCap: "round" });
    context.beginPath();
    traceCurve(context, curve, x, y, WIDEST_STEP);
    context.stroke();
  }
}

// It gives up once the card has left the page.
export async function drawSpectrogram(canvas, occurrence, scale, highest) {
  const { file, start, end } = occurrence;
  const { left, width } = extentOf(canvas, occurrence, scale);
  const height = canvas.clientHeight;
  while (canvas.isConnected) {
    try {
      const picture = await fetchPicture({ file, start, end, highest, width: Math.ceil(width), height: 2 * height });
      const context = cleared(canvas);
      context.drawImage(picture, left, 0, width, height);
      return tint(context, palette.ink, canvas.clientWidth, height);
    } catch (error) {
      if (error.status !== 503) throw error;
      await pause(RETRY_MILLISECONDS);
    }
  }
}
