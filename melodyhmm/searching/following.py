"""Follow the query through its hits: say which of the query's notes each note of a hit is.

The models do not say. Some take a repeated pitch as one note, a long query is found in pieces, and a hit in a MIDI file
has that file's notes. So the notes are matched afterwards, by the best path of a hidden Markov model whose states are
the query's notes and whose frames are the hit's. A long hit is followed a block of notes at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.melody import Melody
from melodyhmm.semimarkov import functional

NO_NOTE = -1
SAME_NOTE_SEMITONES = 0.8  # a pitch that is further from the written one is another note, and not an untuned one
_BLOCK_NOTES = 48  # of a hit
_MOST_STATES = 128  # a block is matched with so many of the query's notes,
_STATES_BEHIND = 16  # of which so many lie before where it is expected to begin, for a group that repeats
_EARLY_SECONDS = 0.03  # a note that starts so much before a hit's stretch of the query is in it

# These are costs, in nats.
_WRONG_PITCH = 2.0  # for a semitone or more
_SKIPPED_NOTE = 0.7
_EXTRA_NOTE = 1.5  # a note of the hit that the query lacks
_REPETITION = 0.5  # going back, if the query has groups that repeat
_LATENESS = 0.001  # for each state, so that the first of several equal notes is chosen


class SoundingNotes(NamedTuple):
    """A query's notes without its rests.

    Attributes:
        starts: ``[notes]`` seconds in the query's file.
        pitches: ``[notes, choices]`` MIDI numbers. A note with fewer choices than others repeats its own.
        has_repeats: Whether some group of notes may be played again.
    """

    starts: NDArray
    pitches: NDArray
    has_repeats: bool

    @classmethod
    def of(cls, query: Melody) -> "SoundingNotes":
        edges = query.offset + np.cumsum([0, *(note.seconds for note in query.notes)])
        sounding = [number for number, note in enumerate(query.notes) if note.pitches]
        choices = max(len(note.pitches) for note in query.notes)
        pitches = [(query.notes[number].pitches * choices)[:choices] for number in sounding]
        return cls(edges[sounding], np.array(pitches), bool(query.repeats))


def follow(
    score: SoundingNotes, hits: Sequence[NDArray], keys: Sequence[float], query_starts: Sequence[float]
) -> list[NDArray]:
    """Match the notes of several hits with those of their query.

    Args:
        score: The query.
        hits: Each hit's ``[notes]`` pitches.
        keys: The semitones by which each lies above the query, or NaN if that is not known.
        query_starts: The second of the query at which each begins.

    Returns:
        For each hit, the ``[notes]`` positions in the score, with ``NO_NOTE`` for a note that the query lacks.
    """
    firsts = score.starts.searchsorted(np.array(query_starts) - _EARLY_SECONDS).clip(max=len(score.starts) - 1)
    in_query_key = []
    positions = []
    for pitches, key, first in zip(hits, keys, firsts.tolist(), strict=True):
        written = score.pitches[first : first + len(pitches)]
        if np.isnan(key) and len(pitches):
            key = np.median(pitches) - np.median(written)
        in_query_key.append(pitches - key)
        # Most hits in recordings have exactly the query's notes, and need no search.
        is_plain = len(written) == len(pitches) and (_distances(in_query_key[-1], written) < 0.5).all()
        placed_count = len(pitches) if is_plain else 0
        positions.append(first + np.arange(placed_count))

    # Each round places the next block of notes in every hit that has some left.
    expected = firsts.copy()  # the position at which each hit's next block should begin
    longest = max(map(len, hits), default=0)
    for begin in range(0, longest, _BLOCK_NOTES):
        unfinished = [hit for hit, pitches in enumerate(hits) if len(positions[hit]) < len(pitches)]
        if not unfinished:
            break
        blocks = [in_query_key[hit][begin : begin + _BLOCK_NOTES] for hit in unfinished]
        paths = _best_paths(score, blocks, expected[unfinished])
        for hit, path in zip(unfinished, paths, strict=True):
            positions[hit] = np.r_[positions[hit], path]
            expected[hit] = path[-1] + 1
    return [_without_extra_notes(score, *hit) for hit in zip(in_query_key, positions, strict=True)]


def as_written(score: SoundingNotes, pitches: NDArray, key: float, positions: NDArray) -> NDArray:
    """Replace a hit's ``[notes]`` pitches by the query's own, in the hit's key and octave, wherever they are near.

    Some models give the pitches that they heard, and others the query's after rounding. Cents must count from neither.
    """
    intervals = _without_octaves(score.pitches[positions] + key - pitches[:, None])
    nearest = np.take_along_axis(intervals, np.abs(intervals).argmin(1)[:, None], 1)[:, 0]
    is_near = (positions != NO_NOTE) & (np.abs(nearest) < SAME_NOTE_SEMITONES)
    return np.where(is_near, pitches + nearest, pitches)


def _distances(pitches: NDArray, written: NDArray) -> NDArray:
    """Measure the semitones from ``[...]`` pitches to the nearest of ``[..., choices]`` others, in any octave."""
    return np.abs(_without_octaves(pitches[..., None] - written)).min(-1)


def _without_octaves(intervals: NDArray) -> NDArray:
    """Move intervals by whole octaves, so that they lie between six semitones down and six up."""
    return (intervals + 6) % 12 - 6


def _best_paths(score: SoundingNotes, blocks: Sequence[NDArray], expected: NDArray) -> list[NDArray]:
    """Find the positions in the score of some blocks of pitches, each of which is ``expected`` to begin at a note."""
    states = np.arange(min(_MOST_STATES, len(score.starts)))
    lowest = (expected - _STATES_BEHIND).clip(0, len(score.starts) - len(states))
    lengths = [len(block) for block in blocks]
    pitches = np.array([np.pad(block, (0, max(lengths) - len(block))) for block in blocks])
    written = score.pitches[lowest[:, None] + states]
    frames = -_WRONG_PITCH * _distances(pitches[:, :, None], written[:, None]).clip(max=1) - _LATENESS * states
    frames[:, 0] -= _move_costs(lowest[:, None] + states - expected[:, None] + 1, score.has_repeats)
    transitions = -_move_costs(states - states[:, None], score.has_repeats)
    durations = torch.zeros(len(states), 1, dtype=torch.float64)  # every segment is one note
    paths = functional.viterbi(torch.from_numpy(frames), torch.from_numpy(transitions), durations, lengths)
    return [offset + path.states.numpy() for offset, path in zip(lowest, paths, strict=True)]


def _move_costs(steps: NDArray, has_repeats: bool) -> NDArray:
    """Price moves by so many of the query's notes, of which 1 is the usual one."""
    back = _REPETITION if has_repeats else _EXTRA_NOTE + _WRONG_PITCH * np.abs(steps)
    return np.where(steps > 0, _SKIPPED_NOTE * (steps - 1), np.where(steps == 0, _EXTRA_NOTE, back))


def _without_extra_notes(score: SoundingNotes, pitches: NDArray, positions: NDArray) -> NDArray:
    """Where neighbours in a hit have one position, leave it to the first whose pitch fits best."""
    stays = np.diff(positions) == 0
    if not stays.any():
        return positions
    misfits = _distances(pitches, score.pitches[positions]).round()
    kept = np.full(len(positions), NO_NOTE)
    for run in np.split(np.arange(len(positions)), np.flatnonzero(~stays) + 1):
        best = run[misfits[run].argmin()]
        kept[best] = positions[best]
    return kept
