// Fetching a recording's pictures or curves in tiles, as a map does.
//
// A tile of level L has COLUMNS columns of 2^L milliseconds. So any view needs only a few, whatever its length. Until
// they come, tiles of other levels stand in for them.

import { sharedSeconds } from "../common/stretches.js";
import { pause } from "../common/waiting.js";

export const COLUMNS = 512;
const TILES_KEPT = 96;
const MOST_AT_ONCE = 2; // a browser has six connections, and sound and marks need some
const RETRY_MILLISECONDS = 200;

export class Tiles {
  #kept = new Map();
  #fetching = new Set();
  #wanted = [];
  #failure = null;
  #waiting = "";
  isComplete = false; // whether the last view had all its tiles

  // `fetchTile` takes a start and an end, and gives the tile's content. No level below `finest` is fetched.
  constructor(fetchTile, onArrival, finest = -4) {
    this.fetchTile = fetchTile;
    this.onArrival = onArrival;
    this.finest = finest;
  }

  // Why the view lacks tiles, if the server has said.
  get problem() {
    return this.isComplete ? "" : (this.#failure ?? this.#waiting);
  }

  get isBusy() {
    return !this.isComplete && !this.#failure;
  }

  close() {
    this.#wanted = [];
  }

  // Gives the tiles to draw for a view, the best last, and fetches those that are missing.
  inView(view) {
    const level = Math.max(this.finest, Math.floor(Math.log2(1000 * view.secondsAPixel)));
    const seconds = (COLUMNS * 2 ** level) / 1000;
    const slot = (number) => ({
      id: `${level} ${number}`,
      level,
      start: number * seconds,
      end: (number + 1) * seconds,
    });
    const first = Math.floor(view.start / seconds);
    const count = Math.ceil(view.end / seconds) - first;
    const slots = Array.from({ length: count }, (_, offset) => slot(first + offset));
    const neighbours = [slot(first + count), slot(first - 1)];
    this.#wanted = [...slots, ...neighbours].filter(({ start }) => start >= 0 && start < view.seconds);
    this.#fetchNext();

    const exact = slots.filter(({ id }) => this.#kept.has(id)).map(({ id }) => this.#used(id));
    this.isComplete = exact.length === slots.length;
    if (this.isComplete) return exact;
    const others = [...this.#kept.values()].filter((tile) => tile.level !== level && sharedSeconds(tile, view) > 0);
    others.sort((one, other) => Math.abs(other.level - level) - Math.abs(one.level - level));
    return [...others, ...exact];
  }

  // A Map keeps its order, so the tile that was used longest ago is its first.
  #used(id) {
    const tile = this.#kept.get(id);
    this.#kept.delete(id);
    this.#kept.set(id, tile);
    return tile;
  }

  #fetchNext() {
    for (const slot of this.#wanted) {
      if (this.#failure || this.#fetching.size >= MOST_AT_ONCE) return;
      if (!this.#kept.has(slot.id) && !this.#fetching.has(slot.id)) this.#fetch(slot);
    }
  }

  async #fetch(slot) {
    this.#fetching.add(slot.id);
    try {
      this.#kept.set(slot.id, { ...slot, content: await this.fetchTile(slot.start, slot.end) });
      this.#waiting = "";
      if (this.#kept.size > TILES_KEPT) this.#kept.delete(this.#kept.keys().next().value);
    } catch (error) {
      // A refusal would only come again. But a long file may still be being read, and a server may come back.
      if (error.status && error.status !== 503) this.#failure = error.message;
      this.#waiting = error.message;
      await pause(RETRY_MILLISECONDS * (error.status ? 1 : 10));
    }
    this.#fetching.delete(slot.id);
    this.#fetchNext();
    this.onArrival();
  }
}
