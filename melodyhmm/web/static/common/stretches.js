// Arithmetic on stretches of time, each of which has a `start` and an `end` in seconds.

export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

export const lengthOf = (stretch) => stretch.end - stretch.start;

export const middleOf = (stretch) => (stretch.start + stretch.end) / 2;

export const holds = (stretch, time) => stretch.start <= time && time <= stretch.end;

// The time that two stretches have in common. It is negative if they lie apart.
export const sharedSeconds = (one, other) => Math.min(one.end, other.end) - Math.max(one.start, other.start);

// The same as a share of their union.
export function overlap(one, other) {
  return sharedSeconds(one, other) / (Math.max(one.end, other.end) - Math.min(one.start, other.start));
}

export function widened(stretch, seconds) {
  return { start: Math.max(0, stretch.start - seconds), end: stretch.end + seconds };
}

// Marks are stored to the millisecond.
export const rounded = (seconds) => Math.round(seconds * 1000) / 1000;
