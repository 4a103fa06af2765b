"""How often chance alone gives a score.

In unrelated music, the number of places that reach a score falls about exponentially with it or, if the score has a
ceiling, as a power of what it lacks. Where it falls to one an hour, and how fast, depends on how much the query says.
That null model is only a prior: real music is full of scales and arpeggios, and collections differ. So the collection's own
scores correct both its level and its fall, as far as they are many. ``scripts/fit_ranking.py`` fits the coefficients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from melodyhmm.errors import require_number
from melodyhmm.melody import Melody

COMMONEST_COUNTED = math.log(600)  # places an hour; commoner ones crowd each other out, and say little of the tail
SUSPECT_PART = 3  # the best third of a sample may be true hits and their near variants, so it is only counted
WIDEST_SPREAD = 2.5  # times the null model's; beyond it, the sample reaches from true hits down to chance


def traits(melody: Melody, bounded: bool) -> tuple[list[float], list[float]]:
    """What the score of one chance hit an hour is linear in, and what the log of the fall is."""
    notes = [note for note in melody.legato(merge_repeated=True).notes if not note.optional]
    lengths, pitches = np.array([(note.seconds, note.pitches[0]) for note in notes]).T
    # One long note among short ones decides most of the score, so the melody counts for fewer notes.
    evenness = float(np.sqrt(lengths).sum() ** 2 / lengths.sum()) / len(notes)
    leaps = math.log1p(np.abs(np.diff(pitches)).clip(max=7).mean())
    kinds = [evenness, leaps, float(not melody.has_rhythm), float(not melody.has_tempo)]
    # A bounded score is a mean over the notes, and an unbounded one a sum.
    size = 1 / len(notes) if bounded else len(notes)
    log_notes = math.log(len(notes))
    # A tune that dwells on a pitch or two fits wherever they sound.
    variety = -math.log(np.average(np.abs(pitches[:, None] - pitches) < 0.7, weights=np.outer(lengths, lengths)))
    slowness = math.log(np.clip(np.median(lengths) * melody.pace, 0.1, 1.5))
    levels = [1.0, size, *kinds, *(size * kind for kind in kinds[1:3]), log_notes, variety, slowness]
    return levels, [1.0, log_notes, *kinds, variety, slowness]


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
    bends: Sequence[float] = (0.0, 0.0)  # how the log rate flattens, towards rare scores and towards common ones
    sample: int = 0  # how many of the collection's best scores correct the null model
    confidence: Sequence[float] = (1.0, 15.0)  # what the null model's own level and fall are worth, in places seen
    reach: float = 1.0  # the spread of the rarest scores, over that of the sample

    def __post_init__(self) -> None:
        require_number("chance.sample", self.sample, 0, 100, whole=True)
        for name, numbers in (("confidence", self.confidence), ("reach", [self.reach])):
            for number in numbers:
                require_number(f"chance.{name}", number, 0.001, 1e6)

    def log_rate(self, melody: Melody, sample: Sequence[float], hours: float) -> Callable[[float], float]:
        """The log of the number of places that reach a score, in an hour of unrelated music like the collection's.

        ``sample`` holds the best scores in its ``hours``. The level is that of a Poisson process with a gamma prior,
        so even a sample of nothing but true hits raises it by a bounded factor.
        """
        prior = self._prior(melody)
        seen = [rate for rate in map(prior, sample[: self.sample]) if rate < COMMONEST_COUNTED]
        anchor, correction, spread = 0.0, 0.0, 1.0
        if rank := len(seen) // SUSPECT_PART:
            anchor, (of_level, of_fall) = seen[rank - 1], self.confidence
            correction = math.log((of_level + rank) / (of_level + hours * math.exp(anchor)))
            own = self.reach * min((seen[-1] - anchor) / math.log(len(seen) / rank), WIDEST_SPREAD)
            spread = (of_fall + (len(seen) - rank) * own) / (of_fall + len(seen) - rank)

        def log_rate(score: float) -> float:
            beyond = prior(score) - anchor
            log_count = math.log(hours) + correction + anchor + (beyond / spread if beyond < 0 else beyond)
            return (-_bent(-log_count, self.bends[0]) if log_count < 0 else log_count) - math.log(hours)

        return log_rate

    def _prior(self, melody: Melody) -> Callable[[float], float]:
        rows, values = self.heard if melody.heard else self.written, traits(melody, self.ceiling is not None)
        # A row from an older config has no coefficients for the last traits.
        once_an_hour, log_fall = (np.dot(row, own[: len(row)]) for row, own in zip(rows, values, strict=True))

        def log_rate(score: float) -> float:
            straight = math.exp(log_fall) * float(once_an_hour - stretched(score, self.ceiling))
            return _bent(straight, self.bends[1]) if straight > 0 else straight

        return log_rate


def _bent(distance: float, bend: float) -> float:
    return math.log1p(bend * distance) / bend if bend else distance
