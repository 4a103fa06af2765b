// The overview: the whole recording's loudness and figures, with a frame around what is in view.

import { clamp, holds } from "../common/stretches.js";
import { palette } from "../common/theme.js";
import { cleared, fill } from "./canvas.js";

const TICK_PIXELS = 7;
const NARROWEST_FRAME = 6;

export function drawOverview(canvas, view, scene) {
  const context = cleared(canvas);
  const width = canvas.clientWidth;
  const height = canvas.clientHeight - TICK_PIXELS;
  const x = (time) => (width * time) / view.seconds;
  const band = (colour, opacity, { start, end }, top, tall) =>
    fill(context, colour, opacity, x(start), top, Math.max(1.5, x(end) - x(start)), tall);

  for (const stretch of scene.complete) band(palette.good, 0.18, stretch, 0, height);
  const { loudness } = scene.recording;
  context.beginPath();
  context.moveTo(0, height);
  for (const [number, level] of loudness.entries()) {
    context.lineTo((width * (number + 0.5)) / loudness.length, height - level * (height - 4));
  }
  context.lineTo(width, height);
  Object.assign(context, { fillStyle: palette.soft, globalAlpha: 0.35 });
  context.fill();
  for (const item of scene.items.filter(({ kind }) => kind !== "wrong")) {
    const isMark = item.kind === "right";
    band(item.colour, isMark ? 1 : 0.5, item, isMark ? height - 5 : height + 2, TICK_PIXELS + (isMark ? 5 : -2));
  }

  const frameWidth = Math.max(NARROWEST_FRAME, x(view.span));
  const left = clamp(x(view.start + view.span / 2) - frameWidth / 2, 0, width - frameWidth);
  fill(context, palette.accent, 0.1, left, 0, frameWidth, canvas.clientHeight);
  Object.assign(context, { strokeStyle: palette.accent, lineWidth: 1.5 });
  context.strokeRect(left + 0.75, 0.75, frameWidth - 1.5, canvas.clientHeight - 1.5);
  fill(context, palette.cursor, 1, x(scene.playhead ?? scene.cursor), 0, 1, canvas.clientHeight);
}

// A press goes there, and a drag carries the frame along.
export function steerByOverview(canvas, view) {
  const timeAt = (event) => (view.seconds * event.offsetX) / canvas.clientWidth;
  let grip = 0; // from the middle of the view to where it is held
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    grip = holds(view, timeAt(event)) ? timeAt(event) - (view.start + view.span / 2) : 0;
    view.centre(timeAt(event) - grip);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (canvas.hasPointerCapture(event.pointerId)) view.centre(timeAt(event) - grip);
  });
}
