"""The align stage: the full tempo model around each candidate, and the notes of its best path.

Many candidates take one compiled call, because threads that go in and out of Python for each would wait on each other.
"""

from dataclasses import dataclass

import numpy as np
from numba import carray
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import best_path
from melodyhmm.align.tempo import OVERHANG_SECONDS, TempoChain, TempoMatcher
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, LEAD, to_chroma, unpack_into
from melodyhmm.melody import Melody
from melodyhmm.runtime.compiling import addresses, kernel, pointer
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN, Candidates
from melodyhmm.searching.stages import Aligner, Batch

_SLACK = 0.15  # of a candidate's length: how far its end may move
_LEAST_SLACK_FRAMES = 4
_OVERHANG_FRAMES = round(OVERHANG_SECONDS / FRAME_SECONDS)
_LEAST_INSIDE = 0.5  # of a candidate's length
_SHIFTS_TRIED = 3
_WORTH_TRYING = 0.8  # of the most promising shift's salience
_CLEAR_NOTE = 0.8  # of the full salience
_ROWS_AT_ONCE = 48  # each may keep a pack open
_PLAIN, _HIGH_BITS, _LOW_BITS = range(3)


@dataclass(frozen=True)
class TempoAligner(Aligner):
    """It needs only a candidate's part, channel, rough end and key."""

    matcher: TempoMatcher

    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        return Candidates.joined([self._align(batch, batch.melodies[at], rows) for at, rows in candidates.by_query()])

    def _align(self, batch: Batch, melody: Melody, rough: Candidates) -> Candidates:
        full = self.matcher.chain(melody, chroma=False)
        scanned = self.matcher.chain(melody, chroma=True) if self.matcher.scans_chroma(batch.options.exact) else full
        pooled = round(scanned.frame_seconds / FRAME_SECONDS)
        after = _slack(scanned.longest * pooled) * (scanned is not full)
        before = scanned.longest * pooled + 2 * after
        seconds = np.array([batch.parts[part].seconds for part in rough.part.tolist()])
        ends, shifts = scanned.locate(rough.end.numpy().clip(0, seconds + OVERHANG_SECONDS), rough.key.numpy())
        shifts, firsts = shifts % (WIDE_BANDS if scanned is full else BANDS_PER_OCTAVE), ends * pooled - before
        columns = np.column_stack((firsts, shifts, np.ceil(seconds / FRAME_SECONDS).astype(np.int64)))
        retunes = self.matcher.steps_heard < BANDS_PER_OCTAVE
        sources, results = list(zip(rough.part.tolist(), rough.channel.tolist(), firsts.tolist(), strict=True)), []
        for chunk in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(rough), _ROWS_AT_ONCE)):
            rows, forms = zip(
                *(
                    _rows(batch.parts[part], CHANNELS[channel], at, before + after)
                    for part, channel, at in sources[chunk]
                ),
                strict=True,
            )
            windows = np.column_stack((addresses(rows, np.uint8, WIDE_BANDS), forms, columns[chunk]))
            results.append(_trace_batch(windows, before, before + after, scanned, full, retunes))
        figures, notes = (np.concatenate(pieces) for pieces in zip(*results, strict=True))
        inside = np.minimum(figures[:, 3], seconds) - np.maximum(figures[:, 2], 0)
        found = (figures[:, 0] > 0) & (inside >= _LEAST_INSIDE * (figures[:, 3] - figures[:, 2]))
        (score, shift, start, end, written, counts), notes = figures[found].T, notes[found]
        notes[:, :, PITCH] += full.transposition(shift)[:, None]
        notes[np.arange(notes.shape[1]) >= counts[:, None]] = np.nan
        return rough[found].where(
            start=start,
            end=end,
            score=score / full.full_score,
            key=full.transposition(shift),
            tempo=written / (end - start) if melody.has_tempo else np.nan,
            notes=notes[:, : int(counts.max(initial=0))],
        )


def _rows(part: Part, channel: str, first: int, frames: int) -> tuple[NDArray, int]:
    """A window of salience and its form. A packed one is not copied, and lacks the frames outside the part."""
    if isinstance(part, AudioPart) and part.store.has("views"):
        last = max(0, min(first + frames, part.frames()))
        return part.store.peek("views", max(0, first), last), _HIGH_BITS if channel == LEAD else _LOW_BITS
    return np.ascontiguousarray(part.channel(channel, first, first + frames)), _PLAIN


@kernel()
def _fill_window(salience: NDArray, address: int, count: int, form: int, first: int) -> None:
    rows, levels = carray(pointer(address), count * WIDE_BANDS, np.uint8), salience.reshape(-1)
    if form == _PLAIN:
        levels[:] = rows
        return
    skipped = min(max(0, -first) * WIDE_BANDS, len(levels))
    levels[:skipped], levels[skipped + len(rows) :] = 0, 0
    unpack_into(levels[skipped:], rows, form == _HIGH_BITS)


@kernel()
def _slack(frames: int) -> int:
    return max(_LEAST_SLACK_FRAMES, round(_SLACK * frames))


@kernel()
def _trace_batch(
    windows: NDArray, end: int, frames: int, scanned: TempoChain, full: TempoChain, retunes: bool
) -> tuple[NDArray, NDArray]:
    """A candidate has a window's address, rows, form and first frame, a shift and its part's frames.

    It ends at ``end``.

    Gives each one's score, shift, start, end, written seconds and count of notes, and its notes at the written pitch.
    """
    figures, notes = np.zeros((len(windows), 6)), np.zeros((len(windows), len(full.steps), DETUNED + 1))
    salience, firsts, shifts = np.empty((frames, WIDE_BANDS), np.uint8), windows[:, 3], windows[:, 4].copy()
    for at in range(len(windows)):
        _fill_window(salience, windows[at, 0], windows[at, 1], windows[at, 2], firsts[at])
        low, high = -_OVERHANG_FRAMES - firsts[at], max(end, windows[at, 5] + _OVERHANG_FRAMES - firsts[at])
        first, slack, tried = end - scanned.longest, 0, shifts[at : at + 1]
        if scanned.frame_seconds > full.frame_seconds:
            # The scan's own path shows where to look, and which octaves and tunings are worth the full model.
            chroma_from = max(low, end - scanned.longest * CHROMA_FRAMES)
            chroma = to_chroma(salience[chroma_from:end])
            outline = best_path(chroma, len(chroma), scanned.chain, tried)[2]
            if len(outline) == 0:
                continue
            outline[:, 1:] = outline[:, 1:] * CHROMA_FRAMES + chroma_from
            slack = _slack(end - outline[0, 1])
            first, tried = outline[0, 1] - 2 * slack, _promising_shifts(salience, outline, full, shifts[at])
        first = max(first, low)
        stretch = salience[first : min(end + slack, high)]
        score, shift, path = best_path(stretch, max(0, end - slack - first), full.chain, tried)
        if score > 0:
            path[:, 1:] += first + firsts[at]
            written, count = _fill_notes(notes[at], path, full, shift)
            gained = _retune(notes[at, :count], salience, firsts[at]) * full.full_score if retunes else 0.0
            start, stop = path[0, 1] * FRAME_SECONDS, path[-1, 2] * FRAME_SECONDS
            for column, figure in enumerate((score + gained, float(shift), start, stop, written, float(count))):
                figures[at, column] = figure
    return figures, notes


@kernel()
def _retune(notes: NDArray, salience: NDArray, origin: int) -> float:
    """Half tones cannot tell a note from one a quarter tone off, so one that lies there counts as in tune.

    Gives the share of the full score that this adds.
    """
    gained = 0.0
    for note in notes:
        band, first, last = int(note[BAND]), round(note[START] / FRAME_SECONDS), round(note[END] / FRAME_SECONDS)
        if 2 <= band < WIDE_BANDS - 2:
            near = salience[first - origin : last - origin, band - 2 : band + 3].astype(np.int64).sum(0)
            levels = near / (FULL_SALIENCE * (last - first))
            off = np.argmax(levels) - 2
            if off in (-1, 1) and levels[2 + off] > _CLEAR_NOTE:
                note[BAND], note[DETUNED] = band + off, off / BANDS_PER_SEMITONE
                gained += note[WEIGHT] * (levels[2 + off] - levels[2])
    return gained


@kernel()
def _promising_shifts(salience: NDArray, path: NDArray, full: TempoChain, key: int) -> NDArray:
    """Of ``key`` and the bands beside it in every octave, those with the most salience along ``path``."""
    totals = np.zeros(len(full.shifts), np.int64)
    for shift in range(len(totals)):
        if (shift - key + 1) % BANDS_PER_OCTAVE <= 2:
            for node, start, end in path:
                totals[shift] += salience[start:end, (full.chain.rows[node] + shift) % WIDE_BANDS].sum()
    order = np.argsort(-totals)[:_SHIFTS_TRIED]
    return order[totals[order] >= _WORTH_TRYING * totals[order[0]]]


@kernel()
def _fill_notes(notes: NDArray, path: NDArray, chain: TempoChain, shift: int) -> tuple[float, int]:
    """Write a path's notes, without rests and with the pieces of a long note joined. Gives its written length too."""
    count, written, previous = 0, 0.0, -1
    for node, start, end in path:
        written += chain.seconds[node]
        if np.isnan(chain.pitches[node]):
            continue
        if chain.steps[node] != previous:
            notes[count, START], notes[count, PITCH] = start * FRAME_SECONDS, chain.pitches[node]
            notes[count, BAND] = (chain.chain.rows[node] + shift) % WIDE_BANDS
            count, previous = count + 1, chain.steps[node]
        notes[count - 1, END] = end * FRAME_SECONDS
        notes[count - 1, WRITTEN] += chain.seconds[node]
        notes[count - 1, WEIGHT] += chain.weights[node]
    return written, count
