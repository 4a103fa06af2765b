"""The tempo model's second pass: the full model around each place that the scan found, and the notes of its best path.

A batch of places takes one compiled call, because threads that go in and out of Python for each place wait on each
other.
"""

import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.compiling import kernel
from melodyhmm.devices import CPU, how_many_fit
from melodyhmm.frontend.bands import BANDS_PER_OCTAVE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.frontend.evidence import FOLD_FRAMES, fold
from melodyhmm.frontend.parts import Part
from melodyhmm.models.tempo.chain import TempoChain
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.semimarkov.recursions.chain.cpu import best_path

SLACK = 0.15  # of a place's length: how far the second pass may move its end
_LEAST_SLACK_FRAMES = 4
_SHIFTS_TRIED = 3
_WORTH_TRYING = 0.8  # of the most promising shift's evidence
# Reading is mostly Python. Threads that do it at once lose more to handing over the interpreter's lock than they gain.
reading = threading.Lock()
START, END, PITCH, BAND, WRITTEN, WEIGHT = range(6)


class Traced(NamedTuple):
    place: Occurrence
    notes: NDArray  # rows of start and end in seconds, pitch, band, written seconds and share of the score


def trace_places(
    parts: Sequence[Part], places: Sequence[Occurrence], scanned: TempoChain, full: TempoChain, has_tempo: bool
) -> Iterator[Traced]:
    """Score and trace ``places`` with the ``full`` chain. ``scanned`` is the chain that found them."""
    fold_frames = round(scanned.frame_seconds / FRAME_SECONDS)
    after = _slack(scanned.longest * fold_frames) * (scanned is not full)
    before = scanned.longest * fold_frames + 2 * after
    size = how_many_fit(CPU, (before + after) * WIDE_BANDS, cpu_bytes=4 << 20)
    for batch in (places[at : at + size] for at in range(0, len(places), size)):
        ends, shifts = np.array([scanned.locate(place) for place in batch]).T.copy()
        firsts = (ends * fold_frames - before).tolist()
        evidence = np.empty((len(batch), before + after, WIDE_BANDS), np.uint8)
        with reading:
            for window, place, first in zip(evidence, batch, firsts, strict=True):
                window[:] = parts[place.part].view(place.view, first, first + len(window))
        figures, notes = _trace_batch(evidence, before, np.array(firsts), shifts, scanned, full)
        for place, rows, (score, shift, start, end, written, count) in zip(batch, notes, figures.tolist(), strict=True):
            if score > 0:
                transposition, played = full.transposition(shift), rows[: int(count)].copy()
                played[:, PITCH] += transposition
                tempo = written / (end - start) if has_tempo else None
                share = score / full.full_score
                found = Occurrence(place.part, start, end, share, transposition, tempo, played[:, :BAND], place.view)
                yield Traced(found, played)


@kernel()
def _slack(frames: int) -> int:
    return max(_LEAST_SLACK_FRAMES, round(SLACK * frames))


@kernel()
def _trace_batch(
    evidence: NDArray, end: int, firsts: NDArray, shifts: NDArray, scanned: TempoChain, full: TempoChain
) -> tuple[NDArray, NDArray]:
    """Place ``i`` ends at frame ``end`` of ``evidence[i]``, which starts at frame ``firsts[i]`` of its part.

    Gives each one's score, shift, start, end, written seconds and count of notes, and its notes at the written pitch.
    """
    figures, notes = np.zeros((len(evidence), 6)), np.zeros((len(evidence), len(full.steps), 6))
    for at in range(len(evidence)):
        first, slack, tried = end - scanned.longest, 0, shifts[at : at + 1]
        if scanned.frame_seconds > full.frame_seconds:
            # The scan's own path shows where to look, and which octaves and tunings are worth the full model.
            folded_from = end - scanned.longest * FOLD_FRAMES
            outline = best_path(fold(evidence[at, folded_from:end]), scanned.longest, scanned.chain, tried)[2]
            outline[:, 1:] = outline[:, 1:] * FOLD_FRAMES + folded_from
            slack = _slack(end - outline[0, 1])
            first, tried = outline[0, 1] - 2 * slack, _promising_shifts(evidence[at], outline, full, shifts[at])
        score, shift, path = best_path(evidence[at, first : end + slack], end - slack - first, full.chain, tried)
        if score > 0:
            path[:, 1:] += first + firsts[at]
            written, count = _fill_notes(notes[at], path, full, shift)
            start, stop = path[0, 1] * FRAME_SECONDS, path[-1, 2] * FRAME_SECONDS
            for column, figure in enumerate((float(score), float(shift), start, stop, written, float(count))):
                figures[at, column] = figure
    return figures, notes


@kernel()
def _promising_shifts(evidence: NDArray, path: NDArray, full: TempoChain, key: int) -> NDArray:
    """Of ``key`` and the bands beside it in every octave, those with the most evidence along ``path``."""
    totals = np.zeros(len(full.shifts), np.int64)
    for shift in range(len(totals)):
        if (shift - key + 1) % BANDS_PER_OCTAVE <= 2:
            for node, start, end in path:
                totals[shift] += evidence[start:end, (full.chain.rows[node] + shift) % WIDE_BANDS].sum()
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
