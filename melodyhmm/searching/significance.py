"""The calibrate stage: how often chance alone gives a score.

In unrelated music, the number of candidates that reach a score falls about exponentially with it or, if the score has a
ceiling, as a power of what it lacks. The *level* is the score that is reached once an hour, and the *fall* is the slope
of the log of that number. Both depend on how much the query says.

That null model is only a prior: real music is full of scales and arpeggios, and collections differ. So the collection's
own scores correct both its level and its fall, as far as they are many. ``scripts/fit_ranking.py`` fits the
coefficients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.fitted import fitted
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates

# Every null model was fitted with the numbers below, and must be fitted again if one changes.

# The log of a rate an hour. Commoner candidates crowd each other out, and say little of the tail.
COMMONEST_COUNTED = math.log(600)
# The best third of a sample may be true hits and their near variants, so it is only counted.
SUSPECT_PART = 3
# A sample's spread counts as at most so many times the null model's. A wider one reaches from true hits down to chance.
WIDEST_SPREAD = 2.5
# A shorter collection counts as so many seconds, because a tune fits it too by hanging over its ends.
_SHORTEST_SECONDS = 10.0
# Repeats can pass a score's ceiling. So from where it lacks only this much, its scale goes on as a straight line.
_LEAST_LACK = 0.02
# A wider leap, in semitones, makes a melody no rarer.
_WIDEST_LEAP = 7
# Notes that are fewer semitones apart have the same pitch.
_SAME_PITCH = 0.7
# The usual note counts as lasting from the first to the second number of seconds.
_USUAL_SECONDS = (0.1, 1.5)


def traits(melody: Melody, bounded: bool) -> tuple[list[float], list[float]]:
    """Measure what a null model needs to know of a query.

    Args:
        melody: the query.
        bounded: whether the model's score has a ceiling.

    Returns:
        The numbers in which the level is linear, and those in which the log of the fall is. Their order is that of the
        coefficients in users' configs, so a new one goes at the end.
    """
    notes = [note for note in melody.legato(merge_repeated=True).notes if not note.optional]
    lengths, pitches = np.array([(note.seconds, note.pitches[0]) for note in notes]).T

    # A bounded score is a mean over the notes, and an unbounded one a sum.
    size = 1 / len(notes) if bounded else len(notes)
    log_notes = math.log(len(notes))
    # One long note among short ones decides most of the score, so the melody counts for fewer notes.
    evenness = float(np.sqrt(lengths).sum() ** 2 / lengths.sum()) / len(notes)
    intervals = np.abs(np.diff(pitches)).clip(max=_WIDEST_LEAP)
    leaps = math.log1p(intervals.mean())
    no_rhythm = float(not melody.has_rhythm)
    no_tempo = float(not melody.has_tempo)
    # A tune that dwells on a pitch or two fits wherever they sound.
    is_same_pitch = np.abs(pitches[:, None] - pitches) < _SAME_PITCH
    variety = -math.log(np.average(is_same_pitch, weights=np.outer(lengths, lengths)))
    usual_seconds = np.median(lengths) * melody.pace
    slowness = math.log(np.clip(usual_seconds, *_USUAL_SECONDS))

    kind = [evenness, leaps, no_rhythm, no_tempo]
    of_level = [1.0, size, *kind, size * leaps, size * no_rhythm, log_notes, variety, slowness]
    of_fall = [1.0, log_notes, *kind, variety, slowness]
    return of_level, of_fall


def stretched(scores: Any, ceiling: float | None) -> Any:
    """Put an array of scores on the scale on which their tail is exponential. Without a ceiling, they are on it."""
    if ceiling is None:
        return scores
    lack = np.maximum(ceiling - scores, _LEAST_LACK)
    excess = scores - ceiling + lack
    return -np.log(lack) + excess / _LEAST_LACK


class _Correction(NamedTuple):
    """What a collection's own scores say of the null model. By default, they say nothing."""

    anchor: float = 0.0  # the prior log rate at which the level was measured
    shift: float = 0.0  # what is added to every log rate
    spread: float = 1.0  # how many times more slowly the log rate falls beyond the anchor


@dataclass(frozen=True)
class Chance:
    """A null model, which predicts how often unrelated music reaches each of a model's scores.

    Args:
        written: two rows of coefficients for a written query, one for each of its lists of ``traits``.
        heard: the same for a sung or played query.
        ceiling: the score of a perfect match, if there is one.
        bends: how the log rate flattens towards rare scores, and towards common ones. A third number takes the place of
            the first for a sung query.
        sample: how many of the collection's best scores correct the null model.
        confidence: what the null model's own level and its own fall are worth, in candidates seen.
        reach: the spread of the rarest scores, over that of the sample.
    """

    written: Sequence[Sequence[float]]
    heard: Sequence[Sequence[float]]
    ceiling: float | None = None
    bends: Sequence[float] = (0.0, 0.0)
    sample: int = 0
    confidence: Sequence[float] = (1.0, 15.0)
    reach: float = 1.0

    def __post_init__(self) -> None:
        require_number("chance.sample", self.sample, 0, 100, whole=True)
        for confidence in self.confidence:
            require_number("chance.confidence", confidence, 0.001, 1e6)
        require_number("chance.reach", self.reach, 0.001, 1e6)

    def log_rates(self, melody: Melody, scores: NDArray, sample: NDArray, hours: float) -> NDArray:
        """Give the log of the number of candidates that reach each score, in an hour of music like the collection's.

        Args:
            melody: the query.
            scores: those whose rates are wanted.
            sample: the query's best scores in the collection, the best first.
            hours: the length of the collection.
        """
        priors = self.prior(melody, np.r_[scores, sample[: self.sample]])
        prior, sample_prior = np.split(priors, [len(scores)])
        anchor, shift, spread = self._correction(sample_prior, hours)

        from_anchor = prior - anchor
        from_anchor = np.where(from_anchor < 0, from_anchor / spread, from_anchor)
        log_counts = math.log(hours) + shift + anchor + from_anchor
        has_own_bend = melody.heard and len(self.bends) > 2
        rare_bend = self.bends[2] if has_own_bend else self.bends[0]
        return -_bent(-log_counts, rare_bend) - math.log(hours)

    def prior(self, melody: Melody, scores: NDArray) -> NDArray:
        """Give the same log rates as ``log_rates`` does, before any collection has corrected them."""
        level_coefficients, fall_coefficients = self.heard if melody.heard else self.written
        level_traits, fall_traits = traits(melody, bounded=self.ceiling is not None)
        # A row from an older config has no coefficients for the last traits.
        level = np.dot(level_coefficients, level_traits[: len(level_coefficients)])
        log_fall = np.dot(fall_coefficients, fall_traits[: len(fall_coefficients)])
        log_rates = math.exp(log_fall) * (level - stretched(scores, self.ceiling))
        return _bent(log_rates, self.bends[1])

    def _correction(self, sample_prior: NDArray, hours: float) -> _Correction:
        """Correct the null model by the prior log rates of a collection's best candidates, the rarest first.

        The level is that of a Poisson process with a gamma prior, so even a sample of nothing but true hits raises the
        rates by a bounded factor.
        """
        seen = sample_prior[sample_prior < COMMONEST_COUNTED]
        suspects = len(seen) // SUSPECT_PART
        if not suspects:
            return _Correction()
        level_confidence, fall_confidence = self.confidence

        # The last suspect sets the level: so many reached its score, where the null model expected another number.
        anchor = seen[suspects - 1]
        expected = hours * math.exp(anchor)
        shift = math.log((level_confidence + suspects) / (level_confidence + expected))

        # The others set the fall: over them, the prior log rate should rise as much as the log of their rank does.
        others = len(seen) - suspects
        seen_spread = (seen[-1] - anchor) / math.log(len(seen) / suspects)
        rare_spread = self.reach * min(seen_spread, WIDEST_SPREAD)
        spread = (fall_confidence + others * rare_spread) / (fall_confidence + len(seen) - suspects)
        return _Correction(anchor, shift, spread)


def _bent(values: NDArray, bend: float) -> NDArray:
    """Flatten the positive values logarithmically, the more for a greater ``bend``. The others stay as they are."""
    if not bend:
        return values
    return np.log1p(bend * values.clip(min=0)) / bend + values.clip(max=0)


@dataclass(frozen=True)
class VariantCosts:
    """What trying a query in several ways does to the log of a rate, so that ``chance`` holds for all of them.

    Args:
        other_windows: the weight of what a chain's other windows add to its best. Phrases are alike, so they say less.
        partial: the cost of not being the whole query.
        free_octaves: the cost of letting each note be in any octave.
        leap: the further cost of each leap that then does not go to the nearest note of its name.
        hearing: the cost for each unit of the log of the number of hearings. They mostly find the same.
    """

    other_windows: float = fitted("variants", "other_windows")
    partial: float = fitted("variants", "partial")
    free_octaves: float = fitted("variants", "free_octaves")
    leap: float = fitted("variants", "leap")
    hearing: float = fitted("variants", "hearing")


def hours_of(seconds: float) -> float:
    """Give the hours in which chance can find a tune, for a collection that lasts so many seconds."""
    return max(seconds, _SHORTEST_SECONDS) / 3600


def calibrate(null_model: Chance, melodies: Sequence[Melody], ranked: Candidates, seconds: float) -> Candidates:
    """Fill in the columns ``log_rate`` and ``prior``, for the best candidates in so many ``seconds`` of music.

    Each query's rows come the best first. Those that are not ``spare`` are the sample that corrects the null model.
    """
    hours = hours_of(seconds)
    tables = []
    for query, rows in ranked.by_query():
        scores = rows.score.numpy()
        sample = scores[~rows.spare.numpy()]
        log_rates = null_model.log_rates(melodies[query], scores, sample, hours)
        prior = null_model.prior(melodies[query], scores)
        tables.append(rows.where(log_rate=log_rates, prior=prior))
    return Candidates.joined(tables)


def chances(log_rates: Tensor, seconds: float) -> Tensor:
    """Give the probability that so many ``seconds`` of unrelated music hold as good a candidate; NaN without a rate."""
    rates = log_rates.clamp(max=50).exp()
    at_least_one = -torch.expm1(-hours_of(seconds) * rates)
    return torch.where(log_rates.isfinite(), at_least_one, torch.nan)


def discovery_cut(rarest: Sequence[float], rate: float) -> float:
    """Give the greatest ``chance`` that still is a match in a batch, by the procedure of Benjamini and Hochberg.

    Args:
        rarest: the ``chance`` of each query's rarest hit.
        rate: the share of false discoveries that is allowed.
    """
    last_passing = 1
    for rank, chance in enumerate(sorted(rarest), 1):
        if chance <= rate * rank / len(rarest):
            last_passing = rank
    return rate * last_passing / len(rarest)
