// Choosing the pitches that a picture spans, so that the melody fills it and stray pitches do not count.

const CORE_SHARE = 0.1; // at each end; the pitches between are surely the melody's
const WIDEST_GAP = 2.5; // semitones; pitches beyond such a gap from the core are strays
const FARTHEST = 6; // semitones from the core; so are those beyond this
const MARGIN = 1;
const NARROWEST = 7;

// Walks away from the core through sorted pitches, and gives the last one that still belongs to the melody.
function reach(sorted, from, way) {
  let place = from;
  for (let next = from + way; next >= 0 && next < sorted.length; next += way) {
    if (Math.abs(sorted[next] - sorted[place]) > WIDEST_GAP || Math.abs(sorted[next] - sorted[from]) > FARTHEST) break;
    place = next;
  }
  return sorted[place];
}

// Gives the `low` and the `high` edge for some pitches, or null if there are none.
export function rangeOf(pitches) {
  if (!pitches.length) return null;
  const sorted = Float32Array.from(pitches).sort();
  const outside = Math.floor(CORE_SHARE * sorted.length);
  const low = reach(sorted, outside, -1);
  const high = reach(sorted, sorted.length - 1 - outside, 1);
  const margin = Math.max(MARGIN, (NARROWEST - (high - low)) / 2);
  return { low: low - margin, high: high + margin };
}

// Keeps the range that is shown while it will do, so that the curve does not jump at each step of scrolling.
export function steadied(shown, wanted) {
  if (!shown || !wanted) return wanted ?? shown;
  const fits = shown.low <= wanted.low + MARGIN && wanted.high - MARGIN <= shown.high;
  const isFilled = wanted.high - wanted.low > 0.7 * (shown.high - shown.low);
  return fits && isFilled ? shown : wanted;
}
