// The timeline: the names, the sound, the pitch and the ruler from top to bottom, with the overview above them.
//
// It draws a scene, which has the `recording`, its `items` and `complete` stretches, the `selection`, the `cursor` and
// the `playhead`. It changes none of those. If the scene `hasSpotlight`, all but the selection is dimmed. The notes
// of a `transcription` are drawn over the pitch.

import { palette } from "../common/theme.js";
import { cleared, fill } from "./canvas.js";
import { drawBands, drawNames, laidOut, STRIP_PIXELS } from "./items.js";
import { drawOverview } from "./overview.js";
import { PitchLane } from "./pitch-lane.js";
import { drawRuler, RULER_PIXELS } from "./ruler.js";
import { SoundLane } from "./sound-lane.js";
import { Viewport } from "./viewport.js";

const SOUND_SHARE = 0.46; // of the two lanes' height
const DIMMING = 0.4;

export class Timeline {
  #sound = null;
  #pitch = null;
  #isDue = false;
  isHeld = false;

  // `scene` is called for each drawing. `onMove` is called when the view has changed.
  constructor(canvas, overview, scene, onMove) {
    this.canvas = canvas;
    this.overview = overview;
    this.scene = scene;
    this.view = new Viewport(() => {
      this.redraw();
      onMove();
    });
    new ResizeObserver(this.redraw).observe(canvas);
    addEventListener("themed", this.redraw);
  }

  // `highest` is the top of the spectrogram in Hz, or 0 for the waveform.
  showLanes(file, highest, withPitch) {
    for (const lane of this.#lanes()) lane.tiles.close();
    this.#sound = new SoundLane(file, highest, this.redraw);
    this.#pitch = withPitch ? new PitchLane(file, this.redraw) : null;
    this.redraw();
  }

  // However often this is called, there is one drawing for each frame of the screen.
  redraw = () => {
    this.canvas.ariaBusy = "true";
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      if (this.#sound && this.canvas.clientWidth) this.#draw(this.scene());
    });
  };

  #lanes() {
    return [this.#sound, this.#pitch].filter(Boolean);
  }

  #draw(scene) {
    const { canvas, view } = this;
    view.width = canvas.clientWidth;
    const context = cleared(canvas);
    const bottom = canvas.clientHeight - RULER_PIXELS;
    const both = bottom - STRIP_PIXELS;
    const soundLane = { top: STRIP_PIXELS, height: this.#pitch ? Math.round(SOUND_SHARE * both) : both };
    const pitchLane = { top: STRIP_PIXELS + soundLane.height, height: both - soundLane.height };
    const placed = laidOut(context, view, scene.items);

    for (const y of [soundLane.top, pitchLane.top, bottom]) fill(context, palette.line, 1, 0, y, view.width, 1);
    drawBands(context, placed, bottom);
    this.#sound.draw(context, view, soundLane);
    this.#pitch?.draw(context, view, pitchLane, this.isHeld);
    if (scene.transcription) this.#pitch?.drawNotes(context, view, pitchLane, scene.transcription.notes);
    if (scene.hasSpotlight && scene.selection) this.#dimAround(context, scene.selection, bottom);
    drawNames(context, placed);
    drawRuler(context, view, bottom, scene.complete);
    if (scene.selection) this.#drawSelection(context, scene.selection, bottom);
    this.#sound.drawAxis(context, view, soundLane);
    this.#pitch?.drawAxis(context, view, pitchLane);
    this.#drawCursor(context, scene);
    drawOverview(this.overview, view, scene);

    Object.assign(canvas.dataset, { start: view.start, end: view.end });
    canvas.ariaBusy = String(this.#lanes().some((lane) => lane.tiles.isBusy));
  }

  #dimAround(context, { start, end }, bottom) {
    const right = this.view.x(end);
    fill(context, palette.paper, DIMMING, 0, STRIP_PIXELS + 1, this.view.x(start), bottom - STRIP_PIXELS - 1);
    fill(context, palette.paper, DIMMING, right, STRIP_PIXELS + 1, this.view.width - right, bottom - STRIP_PIXELS - 1);
  }

  #drawSelection(context, { start, end, item }, bottom) {
    const left = this.view.x(start);
    const right = this.view.x(end);
    const height = bottom - STRIP_PIXELS;
    if (!item) fill(context, palette.accent, 0.14, left, STRIP_PIXELS, right - left, height);
    for (const x of [left, right]) {
      fill(context, palette.accent, 1, x - 1, STRIP_PIXELS, 2, height);
      context.beginPath();
      context.roundRect(x - 3.5, STRIP_PIXELS + height / 2 - 15, 7, 30, 3.5);
      context.fill();
    }
  }

  #drawCursor(context, { playhead, cursor, selection }) {
    const height = this.canvas.clientHeight - STRIP_PIXELS;
    if (playhead !== null) fill(context, palette.cursor, 1, this.view.x(playhead) - 1, STRIP_PIXELS, 2, height);
    else if (!selection) fill(context, palette.cursor, 0.8, Math.round(this.view.x(cursor)), STRIP_PIXELS, 1, height);
  }
}
