"""Define ``Occurrence``, the result of a model's ``find`` and ``refine``, and convert it to and from a table.

The stages of a search pass their results as ``Candidates``, a table with a row for each occurrence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.salience import CHANNELS, LEAD
from melodyhmm.searching.candidates import Candidates, padded
from melodyhmm.searching.ranking import distinct_rows


@dataclass(slots=True, eq=False)
class Occurrence:
    """Where a ``Model`` found a melody.

    Args:
        part: which recording or track has the melody, as a position in the ``parts`` that the model was given.
        start, end: seconds, which may overhang the part's ends.
        score: higher is better.
        transposition: semitones, if known.
        tempo: played speed over written speed, if known.
        notes: ``[notes, 3]``, with each one's start and end in seconds and its MIDI number.
        view: where it was found: ``"lead"`` for the leading voice, or ``"voices"`` for the notes of all voices.
        covers: the stretch of the melody that was found, in seconds from its first note, if that is not all of it.

    Example:
        >>> melodyhmm.Occurrence(0, 12.3, 15.1, score=0.8, transposition=-2)
    """

    part: int
    start: float
    end: float
    score: float
    transposition: float | None = None
    tempo: float | None = None
    notes: NDArray | None = None
    view: str = LEAD
    covers: tuple[float, float] | None = None


def as_table(found: Sequence[Occurrence], query: int = 0) -> Candidates:
    """Put the occurrences of the melody with the number ``query`` into a table. What is ``None`` becomes NaN."""
    covers = [occurrence.covers or (None, None) for occurrence in found]
    return Candidates.of(
        query=query,
        part=np.array([occurrence.part for occurrence in found], np.int64),
        start=np.array([occurrence.start for occurrence in found], float),
        end=np.array([occurrence.end for occurrence in found], float),
        score=np.array([occurrence.score for occurrence in found], float),
        key=np.array([occurrence.transposition for occurrence in found], float),
        tempo=np.array([occurrence.tempo for occurrence in found], float),
        channel=[CHANNELS.index(occurrence.view) for occurrence in found],
        covers=np.array(covers, float).reshape(-1, 2),
        notes=padded([occurrence.notes for occurrence in found]),
    )


def as_occurrences(table: Candidates) -> list[Occurrence]:
    """Make an occurrence of each row of a table on the CPU. What is NaN becomes ``None``."""
    columns = (table.part, table.start, table.end, table.score, table.key, table.tempo, table.channel, table.covers)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    occurrences = []
    for row, notes, note_count in zip(rows, table.notes.numpy(), table.note_counts.tolist(), strict=True):
        part, start, end, score, key, tempo, channel, covers = row
        occurrence = Occurrence(
            part,
            start,
            end,
            score,
            transposition=None if math.isnan(key) else key,
            tempo=None if math.isnan(tempo) else tempo,
            notes=notes[:note_count, :3].copy() if note_count else None,
            view=CHANNELS[channel],
            covers=None if math.isnan(covers[0]) else tuple(covers),
        )
        occurrences.append(occurrence)
    return occurrences


def distinct(found: Sequence[Occurrence], most: int) -> list[Occurrence]:
    """Keep the ``most`` best occurrences, best first, without any that largely overlaps a better one.

    A search drops overlapping candidates by the same rule when it merges them.
    """
    if not found:
        return []
    rows = distinct_rows(as_table(found), most)
    return [found[row] for row in rows.tolist()]
