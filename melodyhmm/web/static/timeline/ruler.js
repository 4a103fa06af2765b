// The ruler of time under the lanes. It also shows which stretches are completely marked.

import { sharedSeconds } from "../common/stretches.js";
import { clock } from "../common/text.js";
import { palette } from "../common/theme.js";
import { fill, font } from "./canvas.js";

export const RULER_PIXELS = 24;
const STEPS = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200];
const LEAST_TICK_PIXELS = 90;

export function drawRuler(context, view, top, complete) {
  for (const stretch of complete.filter((own) => sharedSeconds(own, view) > 0)) {
    const left = view.x(stretch.start);
    fill(context, palette.good, 0.2, left, top, view.x(stretch.end) - left, RULER_PIXELS);
    fill(context, palette.good, 1, left, top, view.x(stretch.end) - left, 3);
  }
  const step = STEPS.find((own) => own / view.secondsAPixel >= LEAST_TICK_PIXELS) ?? 4 * 3600;
  const decimals = Math.max(0, -Math.floor(Math.log10(step)));
  context.font = font();
  context.textBaseline = "middle";
  for (let tick = Math.ceil(view.start / step); tick * step < view.end; tick += 1) {
    const x = Math.round(view.x(tick * step));
    fill(context, palette.soft, 0.6, x, top, 1, 7);
    context.fillText(clock(tick * step, decimals), x + 4, top + RULER_PIXELS / 2 + 1);
  }
}
