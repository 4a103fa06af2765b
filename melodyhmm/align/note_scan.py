"""Find a melody in a line of notes, by running the drift recursion along the line and reading back its best paths.

A *line* is the notes of many parts, end to end, and a *node* is one of the melody's notes at one pitch. An *inner line*
is one that does not lead, such as the lower notes of chords.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.align.drift.sequences import QueryNotes, Reference
from melodyhmm.align.notes import SHORTEST_GAP_SECONDS, Accuracy, NoteLine, NotePattern, line_of
from melodyhmm.align.peaks.cpu import peaks
from melodyhmm.align.windows import windows
from melodyhmm.features.note_tables import joined_notes
from melodyhmm.features.parts import Part
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import how_many_fit

# What a match in an inner line pays, in perfect notes. Tunes seldom lie there, and such lines offer chance more places.
_INNER_COST = 1.0
# The recursion's memory for one node of the melody at one note of the line.
_BYTES_A_CELL = 24
# On the CPU, the line is aligned in windows whose tables take so much.
_CPU_WINDOW_BYTES = 2 << 20


class NoteMatches(NamedTuple):
    """Places at which a melody aligns with a line of notes, the best first. Each array has a row for each."""

    part: NDArray
    start: NDArray  # seconds
    end: NDArray  # seconds
    score: NDArray  # 1 for a perfect match
    key: NDArray  # the transposition in semitones
    tempo: NDArray  # played speed over written speed; NaN if the melody has no tempo
    inner: NDArray  # whether it lies in an inner line
    covers: NDArray  # [matches, 2]: the stretch of the melody that was aligned, in its own seconds
    notes: NDArray  # [matches, notes, 3]: the start, end and pitch of the line's notes, padded with NaN


def leading_line_of(parts: Sequence[Part], accuracy: Accuracy, steps_heard: int) -> NoteLine:
    """Lay the leading voices of ``parts`` end to end, as a line that ``scan_line`` takes."""
    part_of_note, notes = joined_notes(parts)
    return line_of(part_of_note, part_of_note, notes, accuracy, steps_heard)


def with_room_for_overlaps(wanted: int) -> int:
    """Return the number of matches to scan for, so that about ``wanted`` remain when overlapping ones are dropped."""
    return wanted * 3 // 2 + 1


def scan_line(
    melody: NotePattern, line: NoteLine, most: int, device: torch.device, parts_apart: bool = True
) -> NoteMatches:
    """Find the best alignments of a melody with a line of notes.

    A match ends at a note whose score is the highest within half the melody's length. Matches may still overlap.

    Args:
        melody: what to look for.
        line: the notes of any number of parts. A long line is aligned window by window.
        most: how many matches to give at most.
        device: where the recursion runs.
        parts_apart: whether only ends in the same part compete. Otherwise a better end just across a part's edge hides
            one, as classifiers that were saved before format version 3 expect.
    """
    nodes = len(melody.seconds)
    radius = max(1, nodes // 2)
    overlap = melody.span + 2 * radius
    window_notes = max(how_many_fit(device, _BYTES_A_CELL * nodes, cpu_bytes=_CPU_WINDOW_BYTES), 4 * overlap)

    best_scores = np.zeros(0, np.float32)
    best_paths = np.zeros((0, melody.most_notes, 2), np.int64)
    for first, last in windows(len(line.parts), window_notes, overlap):
        reference = Reference(*(np.ascontiguousarray(table[..., first:last]) for table in line.reference))
        scores, moves = align(melody.pattern, reference, melody.tolerances, device)
        end_scores = _end_scores(scores, line.inner[first:last])

        to_beat = best_scores.item(-1) if len(best_scores) == most else 0.0
        ends = peaks(end_scores, radius, to_beat, _edges_in_window(line, first, last, parts_apart))
        # Each end belongs to the one window that holds its whole path and its whole neighbourhood.
        if first > 0:
            ends = ends[ends >= overlap - radius]
        if last < len(line.parts):
            ends = ends[ends < last - first - radius]
        if not len(ends):
            continue

        ends = ends[_highest(end_scores[ends], most)]
        last_nodes = scores[:, ends].argmax(0)
        paths = _trace_paths(melody.pattern, moves, last_nodes, ends, first, melody.most_notes)
        best_scores = np.concatenate((best_scores, end_scores[ends]))
        best_paths = np.concatenate((best_paths, paths))
        kept = _highest(best_scores, most)
        best_scores = best_scores[kept]
        best_paths = best_paths[kept]
    return _describe_paths(melody, line, best_scores.astype(float), best_paths)


def _highest(scores: NDArray, most: int) -> NDArray:
    """Return the positions of the ``most`` highest scores, in order. The first of equals comes first."""
    return np.argsort(-scores, kind="stable")[:most]


def _end_scores(scores: NDArray, is_inner: NDArray) -> NDArray:
    """Reduce the recursion's ``[nodes, notes]`` scores to the best at each note, less the cost of an inner line."""
    best = scores.max(0)
    if is_inner.any():
        best -= is_inner * np.float32(_INNER_COST)
    return best


def _edges_in_window(line: NoteLine, first: int, last: int, parts_apart: bool) -> NDArray:
    """List the edges of parts among the line's notes ``first`` to ``last``, across which matches do not compete.

    They are counted from ``first``, and include the window's own two ends. Without ``parts_apart``, there are no
    others.
    """
    if not parts_apart:
        return np.array([0, last - first])
    low, high = line.edges.searchsorted((first, last))
    return np.r_[first, line.edges[low:high], last] - first


@kernel()
def _trace_paths(
    pattern: QueryNotes, moves: NDArray, last_nodes: NDArray, ends: NDArray, first: int, longest: int
) -> NDArray:
    """Read back the best path to each of some ends, in one window of the line.

    Args:
        pattern: The melody's nodes and moves.
        moves: ``[nodes, window's notes]``. The last move of the best path to each cell, from ``align``.
        last_nodes, ends: ``[ends]``. The node, and the window's note, at which each path ends.
        first: The line's note with which the window starts.
        longest: The most steps that a path can have.

    Returns:
        ``[ends, longest, 2]``: the melody's node and the line's note at each step, padded with -1.
    """
    paths = np.full((len(ends), longest, 2), -1)
    for row, end in enumerate(ends):
        for step, (node, note) in enumerate(trace(pattern, moves, last_nodes[row], end)):
            paths[row, step, 0] = node
            paths[row, step, 1] = note + first
    return paths


def _describe_paths(melody: NotePattern, line: NoteLine, scores: NDArray, paths: NDArray) -> NoteMatches:
    """Work out the times, the key and the tempo of each path that ``_trace_paths`` gave."""
    nodes = paths[..., 0]
    line_notes = paths[..., 1]
    rows = np.arange(len(paths))
    is_step = nodes >= 0
    lengths = np.count_nonzero(is_step, 1)

    notes = np.stack([column[line_notes] for column in line.notes], 2)
    notes = np.where(is_step[..., None], notes, np.nan)
    starts, ends, pitches = notes.transpose(2, 0, 1)

    # The key and the tempo are medians over the steps. The padding is NaN, which sorts last.
    shifts = np.sort(pitches - melody.pattern.values[nodes])
    tempos = np.full(len(paths), np.nan)
    if melody.has_tempo:
        played_seconds = np.diff(starts).clip(min=SHORTEST_GAP_SECONDS)
        speeds = np.sort(melody.seconds[nodes[:, :-1]] / played_seconds)
        tempos = speeds[rows, (lengths - 1) // 2]

    first_nodes = nodes[:, 0]
    last_nodes = nodes[rows, lengths - 1]
    return NoteMatches(
        part=line.parts[line_notes[:, 0]],
        start=starts[:, 0],
        end=ends[rows, lengths - 1],
        score=scores / melody.full_score,
        key=shifts[rows, lengths // 2],
        tempo=tempos,
        inner=line.inner[line_notes[:, 0]],
        covers=np.column_stack((melody.spans[first_nodes, 0], melody.spans[last_nodes, 1])),
        notes=notes,
    )
