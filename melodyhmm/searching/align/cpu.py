"""Do the work of ``definition.trace`` on the CPU, with kernels that read each candidate's salience where it lies.

They are worth their repeating it: with the definition in their place, a whole search of an indexed collection of violin
solos takes 15 times as long for one query, and 24 times as long for ten.

Many candidates take one compiled call, because threads that go in and out of Python for each would wait on each other.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numba import carray
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import best_path
from melodyhmm.align.tempo import TempoChain
from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, FULL_SALIENCE, WIDE_BANDS
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHROMA_FRAMES, to_chroma, unpack_into
from melodyhmm.runtime.compiling import addresses, kernel, pointer
from melodyhmm.searching.align.plan import (
    CLEAR_NOTE,
    HIGH_BITS,
    LEAST_SLACK_FRAMES,
    OVERHANG_FRAMES,
    SHIFTS_TRIED,
    SLACK,
    WHOLE_BYTE,
    WORTH_TRYING,
    BestPaths,
    MelodyPlan,
    RoughPlaces,
)
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.tape import SALIENCE

_CANDIDATES_AT_ONCE = 48  # each may keep a pack of the index open

# The columns of the table that describes each candidate's window to the kernel: where its stored rows are and how many,
# how its channel is packed, the frame of its part at which it begins, the scan's shift, and the frames of its part.
_ADDRESS, _ROW_COUNT, _PACKING, _ORIGIN, _SHIFT, _PART_FRAMES = range(6)


def trace(parts: Sequence[Part], rough: RoughPlaces, plan: MelodyPlan, retunes: bool) -> Iterator[BestPaths]:
    """Find the best path of each of one melody's candidates, a few dozen at a time."""
    frames = plan.frames_before + plan.frames_after
    origins = rough.ends.numpy() - plan.frames_before
    own_parts = [parts[part] for part in rough.parts.tolist()]
    part_frames = [part.frames() for part in own_parts]
    facts = np.column_stack((rough.packings.numpy(), origins, rough.shifts.numpy(), part_frames))

    for first in range(0, len(own_parts), _CANDIDATES_AT_ONCE):
        some = slice(first, first + _CANDIDATES_AT_ONCE)
        stored = [  # the kernel reads these by their addresses, so they must live until it ends
            np.ascontiguousarray(SALIENCE.rows(part, max(0, origin), origin + frames))
            for part, origin in zip(own_parts[some], origins[some].tolist(), strict=True)
        ]
        windows = np.column_stack((addresses(stored, np.uint8, WIDE_BANDS), facts[some]))
        summaries, notes = _trace_windows(windows, plan.frames_before, frames, plan.scanned, plan.full, retunes)
        yield BestPaths(torch.from_numpy(summaries), torch.from_numpy(notes))


@kernel()
def _trace_windows(
    windows: NDArray, rough_end: int, frames: int, scanned: TempoChain, full: TempoChain, retunes: bool
) -> tuple[NDArray, NDArray]:
    """Find the best path in each window, and give the two tables of ``BestPaths``.

    Every window has so many ``frames``, and its candidate ends at about the frame ``rough_end`` of it.
    """
    summaries = np.zeros((len(windows), 6))
    notes = np.zeros((len(windows), len(full.steps), DETUNED + 1))
    salience = np.empty((frames, WIDE_BANDS), np.uint8)
    scanned_shifts = windows[:, _SHIFT].copy()
    for row in range(len(windows)):
        origin = windows[row, _ORIGIN]
        _fill_window(salience, windows[row, _ADDRESS], windows[row, _ROW_COUNT], windows[row, _PACKING], origin)
        earliest = -OVERHANG_FRAMES - origin
        latest = max(rough_end, windows[row, _PART_FRAMES] + OVERHANG_FRAMES - origin)

        first = rough_end - scanned.longest
        slack = 0
        shifts = scanned_shifts[row : row + 1]
        if scanned.frame_seconds > full.frame_seconds:  # the scan ran on chroma
            outline = _outline(salience, earliest, rough_end, scanned, shifts)
            if len(outline) == 0:
                continue
            slack = max(LEAST_SLACK_FRAMES, round(SLACK * (rough_end - outline[0, 1])))
            first = outline[0, 1] - 2 * slack
            shifts = _promising_shifts(salience, outline, full, scanned_shifts[row])

        first = max(first, earliest)
        stretch = salience[first : min(rough_end + slack, latest)]
        score, shift, path = best_path(stretch, max(0, rough_end - slack - first), full.chain, shifts)
        if score <= 0:
            continue
        path[:, 1:] += first + origin
        written_seconds, note_count = _fill_notes(notes[row], path, full, shift)
        gained = _retune(notes[row, :note_count], salience, origin) * full.full_score if retunes else 0.0
        start = path[0, 1] * FRAME_SECONDS
        end = path[-1, 2] * FRAME_SECONDS
        for column, value in enumerate((score + gained, float(shift), start, end, written_seconds, float(note_count))):
            summaries[row, column] = value
    return summaries, notes


@kernel()
def _fill_window(salience: NDArray, address: int, row_count: int, packing: int, origin: int) -> None:
    """Unpack the stored rows at ``address`` into ``salience``, which begins at the frame ``origin`` of their part.

    The frames before the part's start and after its end become silent.
    """
    stored = carray(pointer(address), row_count * WIDE_BANDS, np.uint8)
    levels = salience.reshape(-1)
    first = min(max(0, -origin) * WIDE_BANDS, len(levels))
    last = first + len(stored)
    levels[:first] = 0
    levels[last:] = 0
    if packing == WHOLE_BYTE:
        levels[first:last] = stored
    else:
        unpack_into(levels[first:], stored, packing == HIGH_BITS)


@kernel()
def _outline(salience: NDArray, earliest: int, end: int, scanned: TempoChain, shifts: NDArray) -> NDArray:
    """Trace the scanned chain over chroma, so that it ends at the frame ``end``.

    Returns:
        Rows of node, first frame and last frame, in the frames of ``salience``. There are none if no path fits.
    """
    first = max(earliest, end - scanned.longest * CHROMA_FRAMES)
    chroma = to_chroma(salience[first:end])
    _, _, outline = best_path(chroma, len(chroma), scanned.chain, shifts)
    for step in outline:
        step[1] = step[1] * CHROMA_FRAMES + first
        step[2] = step[2] * CHROMA_FRAMES + first
    return outline


@kernel()
def _promising_shifts(salience: NDArray, outline: NDArray, full: TempoChain, chroma_shift: int) -> NDArray:
    """Choose up to ``SHIFTS_TRIED`` transpositions of the full chain, by their salience along the outline.

    The choice is among the scan's own shift and the bands beside it, in every octave.
    """
    totals = np.zeros(len(full.shifts), np.int64)
    for shift in range(len(totals)):
        if (shift - chroma_shift + 1) % BANDS_PER_OCTAVE <= 2:
            for node, start, end in outline:
                band = (full.chain.rows[node] + shift) % WIDE_BANDS
                totals[shift] += salience[start:end, band].sum()
    best = np.argsort(-totals, kind="mergesort")[:SHIFTS_TRIED]
    return best[totals[best] >= WORTH_TRYING * totals[best[0]]]


@kernel()
def _fill_notes(notes: NDArray, path: NDArray, full: TempoChain, shift: int) -> tuple[float, int]:
    """Write a path into ``notes``, leaving out the rests and joining the pieces of a long note.

    Returns:
        The written length of the path in seconds, and its count of notes.
    """
    count = 0
    written_seconds = 0.0
    previous_step = -1
    for node, start, end in path:
        written_seconds += full.seconds[node]
        if np.isnan(full.pitches[node]):
            continue
        if full.steps[node] != previous_step:
            notes[count, START] = start * FRAME_SECONDS
            notes[count, PITCH] = full.pitches[node]
            notes[count, BAND] = (full.chain.rows[node] + shift) % WIDE_BANDS
            previous_step = full.steps[node]
            count += 1
        notes[count - 1, END] = end * FRAME_SECONDS
        notes[count - 1, WRITTEN] += full.seconds[node]
        notes[count - 1, WEIGHT] += full.weights[node]
    return written_seconds, count


@kernel()
def _retune(notes: NDArray, salience: NDArray, origin: int) -> float:
    """Move each note that is clearly played a quarter tone off to that band, and give the share of the score gained.

    ``salience`` begins at the frame ``origin`` of the notes' part.
    """
    gained = 0.0
    for note in notes:
        band = int(note[BAND])
        if not 2 <= band < WIDE_BANDS - 2:
            continue
        first = round(note[START] / FRAME_SECONDS) - origin
        last = round(note[END] / FRAME_SECONDS) - origin
        totals = salience[first:last, band - 2 : band + 3].astype(np.int64).sum(0)
        levels = totals / (FULL_SALIENCE * (last - first))
        offset = np.argmax(levels) - 2
        if offset in (-1, 1) and levels[2 + offset] > CLEAR_NOTE:
            note[BAND] = band + offset
            note[DETUNED] = offset / BANDS_PER_SEMITONE
            gained += note[WEIGHT] * (levels[2 + offset] - levels[2])
    return gained
