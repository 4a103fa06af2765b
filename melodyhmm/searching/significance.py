"""The calibrate stage: how often chance alone gives a score.

In unrelated music, the number of candidates that reach a score falls about exponentially with it or, if the score has a
ceiling, as a power of what it lacks. Where it falls to one an hour, and how fast, depends on how much the query says.
That null model is only a prior: real music is full of scales and arpeggios, and collections differ. So the collection's
own scores correct both its level and its fall, as far as they are many. ``scripts/fit_ranking.py`` fits the
coefficients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.fitted import fitted
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates

COMMONEST_COUNTED = math.log(600)  # candidates an hour; commoner ones crowd each other out, and say little of the tail
SUSPECT_PART = 3  # the best third of a sample may be true hits and their near variants, so it is only counted
WIDEST_SPREAD = 2.5  # times the null model's; beyond it, the sample reaches from true hits down to chance
_SHORTEST_SECONDS = 10.0  # a tune fits a shorter file too, by hanging over its ends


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


def stretched(scores: Any, ceiling: float | None) -> Any:
    """An array of scores on the scale where their tail is exponential."""
    if ceiling is None:
        return scores
    # Repeats can pass the ceiling, so the last stretch goes on as a straight line.
    lack = np.maximum(ceiling - scores, 0.02)
    return -np.log(lack) + (scores - ceiling + lack) / 0.02


@dataclass(frozen=True)
class Chance:
    """Each kind of query, written or sung, has a row of coefficients for each of its two lists of ``traits``."""

    written: Sequence[Sequence[float]]
    heard: Sequence[Sequence[float]]
    ceiling: float | None = None
    # How the log rate flattens, towards rare scores and towards common ones. A third is for a sung query's rare ones.
    bends: Sequence[float] = (0.0, 0.0)
    sample: int = 0  # how many of the collection's best scores correct the null model
    confidence: Sequence[float] = (1.0, 15.0)  # what the null model's own level and fall are worth, in candidates seen
    reach: float = 1.0  # the spread of the rarest scores, over that of the sample

    def __post_init__(self) -> None:
        require_number("chance.sample", self.sample, 0, 100, whole=True)
        for name, numbers in (("confidence", self.confidence), ("reach", [self.reach])):
            for number in numbers:
                require_number(f"chance.{name}", number, 0.001, 1e6)

    def log_rates(self, melody: Melody, scores: NDArray, sample: NDArray, hours: float) -> NDArray:
        """The log of the number of candidates that reach each score, in an hour of music like the collection's.

        ``sample`` holds the best scores in its ``hours``. The level is that of a Poisson process with a gamma prior,
        so even a sample of nothing but true hits raises it by a bounded factor.
        """
        prior, seen = np.split(self.prior(melody, np.r_[scores, sample[: self.sample]]), [len(scores)])
        seen = seen[seen < COMMONEST_COUNTED]
        anchor, correction, spread = 0.0, 0.0, 1.0
        if rank := len(seen) // SUSPECT_PART:
            anchor, (of_level, of_fall) = seen[rank - 1], self.confidence
            correction = math.log((of_level + rank) / (of_level + hours * math.exp(anchor)))
            observed = self.reach * min((seen[-1] - anchor) / math.log(len(seen) / rank), WIDEST_SPREAD)
            spread = (of_fall + (len(seen) - rank) * observed) / (of_fall + len(seen) - rank)
        beyond = prior - anchor
        log_counts = math.log(hours) + correction + anchor + np.where(beyond < 0, beyond / spread, beyond)
        return -_bent(-log_counts, self.bends[2 * (melody.heard and len(self.bends) > 2)]) - math.log(hours)

    def prior(self, melody: Melody, scores: NDArray) -> NDArray:
        """As ``log_rates``, before any collection corrects them."""
        rows, values = self.heard if melody.heard else self.written, traits(melody, self.ceiling is not None)
        # A row from an older config has no coefficients for the last traits.
        once_an_hour, log_fall = (np.dot(row, given[: len(row)]) for row, given in zip(rows, values, strict=True))
        return _bent(math.exp(log_fall) * (once_an_hour - stretched(scores, self.ceiling)), self.bends[1])


def _bent(distances: NDArray, bend: float) -> NDArray:
    """Only those above zero are bent."""
    return np.log1p(bend * distances.clip(min=0)) / bend + distances.clip(max=0) if bend else distances


@dataclass(frozen=True)
class VariantCosts:
    """What trying a query in several ways does to the log of a rate, so that ``chance`` holds for all of them."""

    other_windows: float = fitted("variants", "other_windows")  # the weight of what they add: phrases are alike
    partial: float = fitted("variants", "partial")  # for not being the whole query
    free_octaves: float = fitted("variants", "free_octaves")
    leap: float = fitted("variants", "leap")  # for each one that is not to the nearest note of its name
    hearing: float = fitted("variants", "hearing")  # for each log of their number; they mostly find the same


def hours_of(seconds: float) -> float:
    return max(seconds, _SHORTEST_SECONDS) / 3600


def calibrate(null_model: Chance, melodies: Sequence[Melody], ranked: Candidates, seconds: float) -> Candidates:
    """Fill in ``log_rate`` and ``prior``.

    The rows that are not ``spare`` are the sample, from so many ``seconds`` of music.
    """
    tables = []
    for query, rows in ranked.by_query():
        scores = rows.score.numpy()
        rates = null_model.log_rates(melodies[query], scores, scores[~rows.spare.numpy()], hours_of(seconds))
        tables.append(rows.where(log_rate=rates, prior=null_model.prior(melodies[query], scores)))
    return Candidates.joined(tables)


def chances(log_rates: Tensor, seconds: float) -> Tensor:
    """The probability that so many ``seconds`` of unrelated music have as good a candidate; NaN without a rate."""
    return (-torch.expm1(-hours_of(seconds) * log_rates.clamp(max=50).exp())).where(log_rates.isfinite(), torch.nan)


def discovery_cut(rarest: Sequence[float], rate: float) -> float:
    """Benjamini and Hochberg's greatest ``chance`` for a match, from that of each query's rarest hit."""
    passing = (rank for rank, chance in enumerate(sorted(rarest), 1) if chance <= rate * rank / len(rarest))
    return rate * max(passing, default=1) / len(rarest)
