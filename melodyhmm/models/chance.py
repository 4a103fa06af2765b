"""How often chance alone gives a score.

The tail of a model's scores in unrelated music is close to exponential, with a slope and a height that depend on how much
the query says. ``scripts/calibrate_chance.py`` fits the coefficients in each model's config on rendered random music.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from melodyhmm.melody import Melody


def chance_terms(melody: Melody, score: float) -> list[float]:
    """The regressors of the log rate: 1 and the score, each times five traits of the query."""
    notes = [note for note in melody.legato(merge_repeated=True).notes if not note.optional]
    lengths = np.array([note.seconds for note in notes])
    # One long note among short ones decides most of the score, so it counts for fewer notes.
    effective = float(np.sqrt(lengths).sum() ** 2 / lengths.sum())
    leaps = float(np.abs(np.diff([note.pitches[0] for note in notes])).clip(max=7).mean())
    traits = (1.0, effective, math.log(effective), math.log1p(leaps), float(not melody.has_rhythm))
    return [*traits, *(score * trait for trait in traits)]


@dataclass(frozen=True)
class Chance:
    """Coefficients for ``chance_terms``: one set for written queries, and one for sung ones."""

    written: Sequence[float]
    heard: Sequence[float]

    def line(self, melody: Melody) -> tuple[float, float]:
        """Intercept and slope: in an hour of unrelated music, ``exp(intercept + slope * score)`` places score as high."""
        coefficients = self.heard if melody.heard else self.written
        at_zero, at_one = (float(np.dot(coefficients, chance_terms(melody, score))) for score in (0.0, 1.0))
        return at_zero, min(at_one - at_zero, -1e-3)
