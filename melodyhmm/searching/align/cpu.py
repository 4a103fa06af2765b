"""Do the work of ``definition.trace`` on the CPU, with kernels that read each candidate's salience where it lies.

The duplication pays: with the definition in their place, a whole search of an indexed collection of violin solos takes
15 times as long for one query, and 24 times as long for ten.

Many candidates take one compiled call, because threads that go in and out of Python for each would wait on each other.

A *chain* is a melody as a graph of *nodes*, each of which is a note, a rest or a piece of a long one. The *full* chain
is matched with *salience*, which says how strongly each half-semitone *band* is heard in each frame. A *shift* is a
transposition in bands. The *scanned* chain is the one with which the retriever found each candidate's *rough* end. It
mostly runs on *chroma*, which is salience folded into one octave. Its path there, the *outline*, shows where and in
which octaves the full chain is worth running.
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

_CANDIDATES_AT_ONCE = 48  # limited because each candidate may keep one of the index's pack files open

# The columns of the table that describes each candidate's window to the kernel: where its stored rows are and how many,
# how its channel is packed, the frame of its part at which it begins, the scan's shift, and the frames of its part.
_ADDRESS, _ROW_COUNT, _PACKING, _ORIGIN, _SHIFT, _PART_FRAMES = range(6)


def trace(parts: Sequence[Part], rough: RoughPlaces, plan: MelodyPlan, retunes: bool) -> Iterator[BestPaths]:
    """Find the best path of each of one melody's candidates, and yield them in order, a few dozen at a time.

    Args:
        parts: the batch's recordings or tracks.
        rough: where the retriever found the candidates.
        plan: the melody's chains, and how much salience they read.
        retunes: whether a note that is clearly played a quarter tone off counts as in tune.
    """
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
    """Find the full chain's best path in the window of salience around each candidate.

    Args:
        windows: ``[candidates, 6]``, with the columns from ``_ADDRESS`` to ``_PART_FRAMES``.
        rough_end: the frame of every window at which the retriever ended its candidate.
        frames: the length of every window.
        scanned, full: the melody's chains.
        retunes: whether a note that is clearly played a quarter tone off counts as in tune.

    Returns:
        The two tables of ``BestPaths``. The first is ``[candidates, 6]``: the score, the shift, the start and the end
        in seconds, the written seconds, and the count of notes. The second is ``[candidates, nodes, DETUNED + 1]``,
        with the notes. A candidate that has no path with a positive score is all zeros in both.
    """
    summaries = np.zeros((len(windows), 6))
    notes = np.zeros((len(windows), len(full.steps), DETUNED + 1))
    salience = np.empty((frames, WIDE_BANDS), np.uint8)
    scanned_shifts = windows[:, _SHIFT].copy()
    for row in range(len(windows)):
        origin = windows[row, _ORIGIN]
        _fill_window(salience, windows[row, _ADDRESS], windows[row, _ROW_COUNT], windows[row, _PACKING], origin)
        # A path may overhang its part's ends only so far. Both limits are frames of the window.
        earliest = -OVERHANG_FRAMES - origin
        latest = max(rough_end, windows[row, _PART_FRAMES] + OVERHANG_FRAMES - origin)

        first = rough_end - scanned.longest
        slack = 0
        shifts = scanned_shifts[row : row + 1]
        if scanned.frame_seconds > full.frame_seconds:  # the scan ran on chroma
            outline = _outline(salience, earliest, rough_end, scanned, shifts)
            if len(outline) == 0:
                continue
            # `outline[0, 1]` is the frame at which the outline starts.
            slack = max(LEAST_SLACK_FRAMES, round(SLACK * (rough_end - outline[0, 1])))
            first = outline[0, 1] - 2 * slack
            shifts = _promising_shifts(salience, outline, scanned, len(full.shifts), scanned_shifts[row])

        first = max(first, earliest)
        stretch = salience[first : min(rough_end + slack, latest)]
        score, shift, path = best_path(stretch, max(0, rough_end - slack - first), full.chain, shifts)
        if score <= 0:
            continue
        # A step of a path is (node, first frame, last frame). Count its frames from the start of the part.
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
    """Copy one candidate's channel of the stored salience into a buffer, with silence beyond the part's ends.

    Args:
        salience: ``[frames, WIDE_BANDS]``, the buffer to fill.
        address, row_count: where in memory the stored frames that lie in the window are, and how many there are.
        packing: which bits of a stored byte hold the channel: ``WHOLE_BYTE``, ``HIGH_BITS`` or ``LOW_BITS``.
        origin: the frame of the part at which the buffer begins. It may be negative.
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
    """Find the scanned chain's best path over chroma that ends at the frame ``end``.

    Args:
        salience: ``[frames, WIDE_BANDS]``, the candidate's window.
        earliest, end: the first frame of it at which the path may start, and the one at which it must end.
        scanned: the chain over chroma.
        shifts: the transpositions to try.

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
def _promising_shifts(
    salience: NDArray, outline: NDArray, scanned: TempoChain, shift_count: int, chroma_shift: int
) -> NDArray:
    """Choose up to ``SHIFTS_TRIED`` of the full chain's ``shift_count`` shifts, by their salience along the outline.

    The choice is among ``chroma_shift``, which the scan found, and the bands beside it, in every octave. The best comes
    first, and any with less than ``WORTH_TRYING`` of its salience is left out.
    """
    totals = np.zeros(shift_count, np.int64)
    for shift in range(len(totals)):
        if (shift - chroma_shift + 1) % BANDS_PER_OCTAVE <= 2:
            for node, start, end in outline:
                band = (scanned.chain.rows[node] + shift) % WIDE_BANDS
                totals[shift] += salience[start:end, band].sum()
    best = np.argsort(-totals, kind="mergesort")[:SHIFTS_TRIED]
    return best[totals[best] >= WORTH_TRYING * totals[best[0]]]


@kernel()
def _fill_notes(notes: NDArray, path: NDArray, full: TempoChain, shift: int) -> tuple[float, int]:
    """Write a path into ``notes``, leaving out the rests and ornaments, and joining the pieces of a long note.

    Args:
        notes: ``[nodes, DETUNED + 1]`` zeros, of which the first rows are filled. Times are in seconds.
        path: ``[steps, 3]``, each step's node, first frame and last frame.
        full: the chain that the path goes through.
        shift: the path's transposition, in bands.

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
    """Move each note that is clearly played a quarter tone off to that band, in place.

    ``salience`` begins at the frame ``origin`` of the notes' part.

    Returns:
        The share of the full score that the candidate gains by it.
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
        offset = np.argmax(levels) - 2  # index 2 is the note's own band
        if offset in (-1, 1) and levels[2 + offset] > CLEAR_NOTE:
            note[BAND] = band + offset
            note[DETUNED] = offset / BANDS_PER_SEMITONE
            gained += note[WEIGHT] * (levels[2 + offset] - levels[2])
    return gained
