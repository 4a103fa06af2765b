// What every drawing on a canvas needs. All lengths are CSS pixels, and a lane is a `top` and a `height`.

import { palette } from "../common/theme.js";

export const font = (weight = 400, size = 11) => `${weight} ${size}px system-ui, sans-serif`;

// Gives a canvas as many pixels as the screen has for it, clears it, and returns its context.
export function cleared(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const columns = Math.round(width * devicePixelRatio);
  const rows = Math.round(height * devicePixelRatio);
  if (canvas.width !== columns || canvas.height !== rows) Object.assign(canvas, { width: columns, height: rows });
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

export function fill(context, colour, opacity, x, y, width, height) {
  context.fillStyle = colour;
  context.globalAlpha = opacity;
  context.fillRect(x, y, width, height);
  context.globalAlpha = 1;
}

// Gives the picture that has been drawn so far one colour, and keeps its opacity.
export function tint(context, colour, width, height) {
  context.globalCompositeOperation = "source-in";
  fill(context, colour, 1, 0, 0, width, height);
  context.globalCompositeOperation = "source-over";
}

// Writes a small label that can be read over any picture.
export function caption(context, text, x, y) {
  context.font = font();
  context.textBaseline = "middle";
  fill(context, palette.paper, 0.8, x - 3, y - 7, context.measureText(text).width + 6, 14);
  context.fillStyle = palette.soft;
  context.fillText(text, x, y);
}
