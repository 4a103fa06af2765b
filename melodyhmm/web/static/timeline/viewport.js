// Which stretch of a recording is in view, and where a time lies on the screen.

import { clamp } from "../common/stretches.js";

const SHORTEST_SECONDS = 0.1;

export class Viewport {
  start = 0;
  end = 1;
  seconds = 1; // of the whole recording
  width = 1; // in CSS pixels

  constructor(onChange) {
    this.onChange = onChange;
  }

  get span() {
    return this.end - this.start;
  }

  get secondsAPixel() {
    return this.span / this.width;
  }

  x(time) {
    return (time - this.start) / this.secondsAPixel;
  }

  time(x) {
    return clamp(this.start + x * this.secondsAPixel, 0, this.seconds);
  }

  // Shows so many seconds from a start, as far as the recording allows.
  show(start, span = this.span) {
    const possible = this.#possible(span);
    this.start = clamp(start, 0, this.seconds - possible);
    this.end = this.start + possible;
    this.onChange();
  }

  centre(time, span = this.span) {
    this.show(time - this.#possible(span) / 2, span);
  }

  scroll(seconds) {
    this.show(this.start + seconds);
  }

  // Multiplies the span by a factor, and keeps the time `anchor` where it is.
  zoom(factor, anchor) {
    const span = this.#possible(this.span * factor);
    this.show(anchor - ((anchor - this.start) * span) / this.span, span);
  }

  // Moves only if some of a stretch is out of view.
  reveal({ start, end }) {
    if (start < this.start || end > this.end) this.centre((start + end) / 2, Math.max(this.span, 1.2 * (end - start)));
  }

  // Scrolls no further than is needed to have a time in view.
  follow(time) {
    if (time < this.start || time > this.end) this.scroll(time - clamp(time, this.start, this.end));
  }

  #possible(span) {
    return Math.min(this.seconds, Math.max(SHORTEST_SECONDS, span));
  }
}
