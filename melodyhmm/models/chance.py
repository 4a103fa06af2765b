"""How often chance alone gives a score.

In unrelated music, the number of places that reach a score falls exponentially with it or, if the score has a ceiling,
as a power of what it lacks. Where it falls to one an hour, and how fast, depends on how much the query says.
``scripts/calibrate_chance.py`` fits the coefficients in ``configs/chance/`` on rendered random music.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from melodyhmm.melody import Melody


def traits(melody: Melody, bounded: bool) -> tuple[list[float], list[float]]:
    """What the score of one chance hit an hour is linear in, and what the log of the fall is."""
    notes = [note for note in melody.legato(merge_repeated=True).notes if not note.optional]
    lengths = np.array([note.seconds for note in notes])
    # One long note among short ones decides most of the score, so the melody counts for fewer notes.
    evenness = float(np.sqrt(lengths).sum() ** 2 / lengths.sum()) / len(notes)
    leaps = math.log1p(np.abs(np.diff([note.pitches[0] for note in notes])).clip(max=7).mean())
    kinds = [evenness, leaps, float(not melody.has_rhythm), float(not melody.has_tempo)]
    # A bounded score is a mean over the notes, and an unbounded one a sum.
    size = 1 / len(notes) if bounded else len(notes)
    return [1.0, size, *kinds, *(size * kind for kind in kinds[1:3])], [1.0, math.log(len(notes)), *kinds]


def stretched(score: float, ceiling: float | None) -> float:
    """The score on the scale where its tail is exponential."""
    if ceiling is None:
        return score
    # Repeats can pass the ceiling, so the last stretch goes on as a straight line.
    lack = max(ceiling - score, 0.02)
    return -math.log(lack) + (score - ceiling + lack) / 0.02


@dataclass(frozen=True)
class Chance:
    """Each kind of query, written or sung, has a row of coefficients for each of its two lists of ``traits``."""

    written: Sequence[Sequence[float]]
    heard: Sequence[Sequence[float]]
    ceiling: float | None = None

    def log_rate(self, melody: Melody) -> Callable[[float], float]:
        """The log of the number of places, in an hour of unrelated music, that reach a score."""
        rows = self.heard if melody.heard else self.written
        once_an_hour, log_fall = map(np.dot, rows, traits(melody, self.ceiling is not None))
        return lambda score: math.exp(log_fall) * float(once_an_hour - stretched(score, self.ceiling))
