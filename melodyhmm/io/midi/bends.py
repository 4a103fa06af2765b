"""Turning a held key and its pitch bends into the notes that a listener hears.

A bend *rests* where it stays nearly constant for a while, and the value at which it rests is a *level*. Each new level
is heard as a new note. Slides and vibrato, which do not rest, are not.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

NoteRow = tuple[float, float, float]  # a start and an end in seconds, and a MIDI number


@dataclass(frozen=True)
class _BendRules:
    """The hand-set numbers that tell a new note from a slide or a vibrato."""

    steady_semitones: float = 0.1  # how far a resting bend may drift from where it came to rest
    steady_seconds: float = 0.08  # the shortest rest, which is longer than any pause in a vibrato
    smallest_step_semitones: float = 0.4  # A level that is nearer than this to the one before is the same note.


_RULES = _BendRules()


class Bends(NamedTuple):
    """A channel's bend over time. From each of the ``times`` on, it is bent by the matching ``semitones``.

    The times are in seconds and in order, and the first lies before any note.
    """

    times: list[float]
    semitones: list[float]

    def heard_notes(self, start: float, end: float, pitch: float) -> list[NoteRow]:
        """Turn one held key into a note for each level at which the bend rests.

        If the bend rests at one level or at none, there is one note. Its bend is the median over time or, for a long
        note whose bend never rests, which is a vibrato, the mean.

        Args:
            start: When the key is pressed, in seconds.
            end: When it is released.
            pitch: Its MIDI number when it is not bent.

        Returns:
            The start, the end and the bent pitch of each note. Together they last from ``start`` to ``end``.
        """
        first = bisect_right(self.times, start) - 1
        stop = bisect_left(self.times, end)
        if stop - first <= 1:
            return [(start, end, pitch + self.semitones[first])]

        edges = [start, *self.times[first + 1 : stop], end]
        bends = self.semitones[first:stop]
        onsets, levels = _resting_levels(edges, bends)
        is_vibrato = not levels and end - start > 2 * _RULES.steady_seconds
        if is_vibrato:
            durations = [later - earlier for earlier, later in pairwise(edges)]
            return [(start, end, pitch + fmean(bends, durations))]
        if len(levels) < 2:
            return [(start, end, pitch + _median_bend(edges, bends, 0, len(bends)))]

        # The first note begins with the key, and each slide belongs to the note before it.
        starts = [start, *onsets[1:]]
        ends = [*onsets[1:], end]
        pitches = [pitch + level for level in levels]
        return list(zip(starts, ends, pitches, strict=True))


def _resting_levels(edges: list[float], bends: list[float]) -> tuple[list[float], list[float]]:
    """Find where a bend comes to rest at a new level.

    Args:
        edges: Times in seconds, one more than there are bends.
        bends: The semitones of bend between each edge and the next.

    Returns:
        The time at which each level is reached, and its bend in semitones.
    """
    onsets: list[float] = []
    levels: list[float] = []
    first = 0
    for stop in range(1, len(bends) + 1):
        if stop < len(bends) and abs(bends[stop] - bends[first]) <= _RULES.steady_semitones:
            continue
        has_rested = edges[stop] - edges[first] >= _RULES.steady_seconds
        if has_rested and (not levels or abs(bends[first] - levels[-1]) >= _RULES.smallest_step_semitones):
            onsets.append(edges[first])
            levels.append(_median_bend(edges, bends, first, stop))
        first = stop
    return onsets, levels


def _median_bend(edges: list[float], bends: list[float], first: int, stop: int) -> float:
    """Compute the median of ``bends[first:stop]`` in semitones, with each weighted by how long it holds.

    ``bends[i]`` holds from ``edges[i]`` to ``edges[i + 1]``, which are in seconds.
    """
    seconds_left = (edges[stop] - edges[first]) / 2
    lowest_first = sorted(range(first, stop), key=bends.__getitem__)
    for index in lowest_first:
        seconds_left -= edges[index + 1] - edges[index]
        if seconds_left <= 0:
            return bends[index]
    return bends[lowest_first[-1]]
