"""``definition.trace`` for the CPU, which reads each candidate's salience where it lies.

Many candidates take one compiled call, because threads that go in and out of Python for each would wait on each other.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numba import carray
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.cpu import best_path
from melodyhmm.align.tempo import TempoChain
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, WIDE_BANDS
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHROMA_FRAMES, to_chroma, unpack_into
from melodyhmm.runtime.compiling import addresses, kernel, pointer
from melodyhmm.searching.align.definition import HIGH_BITS, PLAIN, Rough
from melodyhmm.searching.align.plan import (
    CLEAR_NOTE,
    LEAST_SLACK_FRAMES,
    OVERHANG_FRAMES,
    SHIFTS_TRIED,
    SLACK,
    WORTH_TRYING,
    Plan,
)
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.tape import SALIENCE

_ROWS_AT_ONCE = 48  # each may keep a pack open


def trace(parts: Sequence[Part], rough: Rough, plan: Plan, retunes: bool) -> Iterator[Sequence[Tensor]]:
    firsts, frames = rough.ends.numpy() - plan.before, plan.before + plan.after
    sources = [(parts[part], first) for part, first in zip(rough.parts.tolist(), firsts.tolist(), strict=True)]
    columns = np.column_stack((rough.forms.numpy(), firsts, rough.shifts.numpy(), [p.frames() for p, _ in sources]))
    for chunk in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(sources), _ROWS_AT_ONCE)):
        rows = [np.ascontiguousarray(SALIENCE.rows(part, max(0, at), at + frames)) for part, at in sources[chunk]]
        windows = np.column_stack((addresses(rows, np.uint8, WIDE_BANDS), columns[chunk]))
        yield [torch.from_numpy(table) for table in _trace_batch(windows, plan.before, frames, *plan[:2], retunes)]


@kernel()
def _fill_window(salience: NDArray, address: int, count: int, form: int, first: int) -> None:
    rows, levels = carray(pointer(address), count * WIDE_BANDS, np.uint8), salience.reshape(-1)
    skipped = min(max(0, -first) * WIDE_BANDS, len(levels))
    levels[:skipped], levels[skipped + len(rows) :] = 0, 0
    if form == PLAIN:
        levels[skipped : skipped + len(rows)] = rows
    else:
        unpack_into(levels[skipped:], rows, form == HIGH_BITS)


@kernel()
def _trace_batch(
    windows: NDArray, end: int, frames: int, scanned: TempoChain, full: TempoChain, retunes: bool
) -> tuple[NDArray, NDArray]:
    """A candidate ends at ``end``. It has a window's address, rows, form and origin, a shift and its part's frames."""
    figures, notes = np.zeros((len(windows), 6)), np.zeros((len(windows), len(full.steps), DETUNED + 1))
    salience, firsts, shifts = np.empty((frames, WIDE_BANDS), np.uint8), windows[:, 3], windows[:, 4].copy()
    for at in range(len(windows)):
        _fill_window(salience, windows[at, 0], windows[at, 1], windows[at, 2], firsts[at])
        low, high = -OVERHANG_FRAMES - firsts[at], max(end, windows[at, 5] + OVERHANG_FRAMES - firsts[at])
        first, slack, tried = end - scanned.longest, 0, shifts[at : at + 1]
        if scanned.frame_seconds > full.frame_seconds:
            chroma_from = max(low, end - scanned.longest * CHROMA_FRAMES)
            chroma = to_chroma(salience[chroma_from:end])
            outline = best_path(chroma, len(chroma), scanned.chain, tried)[2]
            if len(outline) == 0:
                continue
            outline[:, 1:] = outline[:, 1:] * CHROMA_FRAMES + chroma_from
            slack = max(LEAST_SLACK_FRAMES, round(SLACK * (end - outline[0, 1])))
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
    gained = 0.0
    for note in notes:
        band, first, last = int(note[BAND]), round(note[START] / FRAME_SECONDS), round(note[END] / FRAME_SECONDS)
        if 2 <= band < WIDE_BANDS - 2:
            near = salience[first - origin : last - origin, band - 2 : band + 3].astype(np.int64).sum(0)
            levels = near / (FULL_SALIENCE * (last - first))
            off = np.argmax(levels) - 2
            if off in (-1, 1) and levels[2 + off] > CLEAR_NOTE:
                note[BAND], note[DETUNED] = band + off, off / BANDS_PER_SEMITONE
                gained += note[WEIGHT] * (levels[2 + off] - levels[2])
    return gained


@kernel()
def _promising_shifts(salience: NDArray, path: NDArray, full: TempoChain, key: int) -> NDArray:
    totals = np.zeros(len(full.shifts), np.int64)
    for shift in range(len(totals)):
        if (shift - key + 1) % BANDS_PER_OCTAVE <= 2:
            for node, start, end in path:
                totals[shift] += salience[start:end, (full.chain.rows[node] + shift) % WIDE_BANDS].sum()
    order = np.argsort(-totals, kind="mergesort")[:SHIFTS_TRIED]
    return order[totals[order] >= WORTH_TRYING * totals[order[0]]]


@kernel()
def _fill_notes(notes: NDArray, path: NDArray, chain: TempoChain, shift: int) -> tuple[float, int]:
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
