"""A candidate as an object, for models that are written with ``find`` and ``refine``."""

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
        part: the position, in the ``parts`` that the model was given, of the one that has it.
        start, end: seconds, which may overhang the part's ends.
        score: higher is better.
        transposition: semitones, if known.
        tempo: played speed over written speed, if known.
        notes: ``[notes, 3]``, with each one's start and end in seconds and its MIDI number.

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
    view: str = LEAD  # the channel of the salience in which it was found
    covers: tuple[float, float] | None = None  # the melody's own seconds, from its first note, if not all was found


def as_table(found: Sequence[Occurrence], query: int = 0) -> Candidates:
    rows = [(o.part, o.start, o.end, o.score, o.transposition, o.tempo, *(o.covers or (None, None))) for o in found]
    part, start, end, score, key, tempo, *covers = np.array(rows, float).reshape(-1, 8).T
    return Candidates.of(
        query=query,
        part=part,
        start=start,
        end=end,
        score=score,
        key=key,
        tempo=tempo,
        channel=[CHANNELS.index(occurrence.view) for occurrence in found],
        covers=np.column_stack(covers),
        notes=padded([occurrence.notes for occurrence in found]),
    )


def as_occurrences(table: Candidates) -> list[Occurrence]:
    columns = (table.part, table.start, table.end, table.score, table.key, table.tempo, table.channel, table.covers)
    return [
        Occurrence(
            part,
            start,
            end,
            score,
            None if math.isnan(key) else key,
            None if math.isnan(tempo) else tempo,
            notes[:count, :3].copy() if count else None,
            CHANNELS[channel],
            None if math.isnan(covers[0]) else tuple(covers),
        )
        for part, start, end, score, key, tempo, channel, covers, count, notes in zip(
            *(column.tolist() for column in (*columns, table.note_counts)), table.notes.numpy(), strict=True
        )
    ]


def distinct(found: Sequence[Occurrence], most: int) -> list[Occurrence]:
    """The ``most`` best, as the merge stage would choose them."""
    return [found[row] for row in distinct_rows(as_table(found), most).tolist()] if found else []
