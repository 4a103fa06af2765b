// The lane with the spectrogram or the waveform.

import { fetchAnswer, withQuery } from "../common/api.js";
import { sentence } from "../common/text.js";
import { palette } from "../common/theme.js";
import { caption, cleared, tint } from "./canvas.js";
import { COLUMNS, Tiles } from "./tiles.js";

const ROWS = 320;
const MEL_CORNER = 700; // Hz, as in the server's pictures
const AXIS_HERTZ = [250, 500, 1000, 2000, 4000, 8000];

const mel = (hertz) => Math.log1p(hertz / MEL_CORNER);

// `picture` has the parameters of /api/file/picture.
export async function fetchPicture(picture) {
  const response = await fetchAnswer(withQuery("/api/file/picture", picture));
  return createImageBitmap(await response.blob());
}

export class SoundLane {
  #layer = document.createElement("canvas");

  // `highest` is the frequency at the top, or 0 for a waveform.
  constructor(file, highest, onArrival) {
    this.highest = highest;
    const looks = highest ? { highest } : { kind: "waveform" };
    const picture = { file, width: COLUMNS, height: ROWS, ...looks };
    this.tiles = new Tiles((start, end) => fetchPicture({ ...picture, start, end }), onArrival);
  }

  draw(context, view, { top, height }) {
    const layer = cleared(this.#layer, view.width, height);
    for (const { start, end, content } of this.tiles.inView(view)) {
      // Whole pixels leave no seams.
      const left = Math.round(view.x(start) * devicePixelRatio) / devicePixelRatio;
      const width = Math.round(view.x(end) * devicePixelRatio) / devicePixelRatio - left;
      layer.clearRect(left, 0, width, height);
      layer.drawImage(content, left, 0, width, height);
    }
    tint(layer, this.highest ? palette.ink : palette.soft, view.width, height);
    context.drawImage(this.#layer, 0, top, view.width, height);
  }

  drawAxis(context, view, { top, height }) {
    for (const hertz of AXIS_HERTZ.filter((own) => own < this.highest && own >= this.highest / 16)) {
      const y = top + height * (1 - mel(hertz) / mel(this.highest));
      caption(context, hertz < 1000 ? `${hertz} Hz` : `${hertz / 1000} kHz`, 6, y);
    }
    if (this.tiles.problem) caption(context, sentence(this.tiles.problem), view.width / 2 - 80, top + height / 2);
  }
}
