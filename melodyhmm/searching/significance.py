"""The calibrate stage: estimate how often chance alone gives a score.

A score's *rate* is the number of candidates that reach it in an hour of unrelated music. The rate falls about
exponentially with the score or, if the score has a ceiling, as a power of its distance below that. The *level* is the
score that is reached once an hour, and the *fall* is the slope of the log rate::

    log rate = fall * (level - score)

Both are predicted from *traits* of the query, such as its number of notes.

That null model is only a prior: real music is full of scales and arpeggios, and collections differ. So a *sample* of
the collection's own best scores corrects both its level and its fall, the more so the larger the sample is.
``scripts/fit_ranking.py`` fits the coefficients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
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

# The highest log rate that counts in a sample. Commoner candidates crowd each other out, and say little of the tail.
COMMONEST_COUNTED = math.log(600)
# The best third of a sample, the "suspects", may be true hits and their near variants. So only their number and the
# lowest of their scores are used.
SUSPECT_PART = 3
# A sample's scores count as at most so many times as spread out as the null model predicts. A wider sample reaches
# from true hits down to chance.
WIDEST_SPREAD = 2.5
# A shorter collection counts as so many seconds, because a tune fits it too by hanging over its ends.
_SHORTEST_SECONDS = 10.0
# Repeats can pass a score's ceiling. So from where it lacks only this much, its scale goes on as a straight line.
_LEAST_LACK = 0.02
# A wider leap, in semitones, makes a melody no rarer.
_WIDEST_LEAP = 7
# Notes that are fewer semitones apart have the same pitch.
_SAME_PITCH = 0.7
# The length of a melody's median note is clipped to this range of seconds.
_USUAL_SECONDS = (0.1, 1.5)
_MAJOR_SCALE = (0, 2, 4, 5, 7, 9, 11)


def traits(melody: Melody, bounded: bool) -> tuple[list[float], list[float]]:
    """Compute the traits of a query from which a null model predicts its level and its fall.

    Args:
        melody: the query.
        bounded: whether the model's score has a ceiling.

    Returns:
        Two lists of traits. The level is a weighted sum of the first, and the log of the fall one of the second. Their
        order is that of the coefficients in users' configs, so a new one goes at the end.
    """
    notes = [note for note in melody.legato(merge_repeated=True).notes if not note.optional]
    lengths, pitches = np.array([(note.seconds, note.pitches[0]) for note in notes]).T

    # A bounded score is a mean over the notes, and an unbounded one a sum.
    size = 1 / len(notes) if bounded else len(notes)
    log_notes = math.log(len(notes))
    # One long note among short ones decides most of the score, so the melody counts for fewer notes.
    # The evenness is 1 if all notes are equally long, and nears 1 / len(notes) as one note takes all the time.
    evenness = float(np.sqrt(lengths).sum() ** 2 / lengths.sum()) / len(notes)
    intervals = np.abs(np.diff(pitches)).clip(max=_WIDEST_LEAP)
    leaps = math.log1p(intervals.mean())
    no_rhythm = float(not melody.has_rhythm)
    no_tempo = float(not melody.has_tempo)
    # A tune that dwells on a pitch or two fits wherever they sound. The variety is minus the log of the probability
    # that two random moments of the tune have the same pitch.
    is_same_pitch = np.abs(pitches[:, None] - pitches) < _SAME_PITCH
    variety = -math.log(np.average(is_same_pitch, weights=np.outer(lengths, lengths)))
    usual_seconds = np.median(lengths) * melody.pace
    slowness = math.log(np.clip(usual_seconds, *_USUAL_SECONDS))
    # The square lets the level and the fall bend, so that long queries need not follow the line that short ones set.
    of_both = [variety, slowness, _freshness(pitches), _share_in_a_key(pitches, lengths), log_notes**2]

    kind = [evenness, leaps, no_rhythm, no_tempo]
    of_level = [1.0, size, *kind, size * leaps, size * no_rhythm, log_notes, *of_both]
    of_fall = [1.0, log_notes, *kind, *of_both]
    return of_level, of_fall


def _freshness(pitches: NDArray) -> float:
    """Give the log of the share of a melody's pairs of successive intervals that it has not had before.

    A figure that goes round and round, as an arpeggio does, fits any ostinato, and so is commoner than its length says.
    """
    intervals = np.diff(pitches).round().tolist()
    pairs = list(pairwise(intervals))
    return math.log((len(set(pairs)) + 1) / (len(pairs) + 1))


def _share_in_a_key(pitches: NDArray, lengths: NDArray) -> float:
    """Give the share of a melody's notes that lie on the major scale that has most. Long ones count for more."""
    pitch_classes = (pitches - pitches[0]).round().astype(int) % 12
    weights = np.bincount(pitch_classes, np.sqrt(lengths), minlength=12)
    scales = (np.arange(12)[:, None] + _MAJOR_SCALE) % 12
    return float(weights[scales].sum(1).max() / weights.sum())


def stretched(scores: Any, ceiling: float | None) -> Any:
    """Map an array of scores to the scale on which their tail is exponential.

    The scale is ``-log(ceiling - score)``, continued by its tangent from just under the ceiling on. Scores without a
    ceiling are returned as they are.
    """
    if ceiling is None:
        return scores
    lack = np.maximum(ceiling - scores, _LEAST_LACK)
    excess = scores - ceiling + lack
    return -np.log(lack) + excess / _LEAST_LACK


class _Correction(NamedTuple):
    """How a collection's own scores change the null model's log rates. The defaults change nothing."""

    anchor: float = 0.0  # the prior log rate at which the level was measured
    shift: float = 0.0  # what is added to every log rate
    spread: float = 1.0  # how many times more slowly the log rate falls beyond the anchor


@dataclass(frozen=True)
class Chance:
    """A null model, which predicts how often unrelated music reaches each of a model's scores.

    Args:
        written: for a written query, the weights of the ``traits`` in the level, and those in the log of the fall.
        heard: the same for a sung or played query.
        ceiling: the score of a perfect match, if there is one.
        bends: how much the log rate flattens towards rare scores, and towards common ones; 0 leaves it straight. A
            third number takes the place of the first for a sung query.
        sample: how many of the collection's best scores correct the null model.
        confidence: the weight of the predicted level and of the predicted fall against the sample, in candidates.
            A third number is the level's weight against a sample too small to have a suspect. Without one, such a
            sample corrects nothing.
        reach: how many times as spread out the rarest scores are taken to be as those of the sample.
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
        """Estimate the log of the number of candidates that reach each score, in an hour of this collection's music.

        Args:
            melody: the query.
            scores: those whose rates are wanted.
            sample: the query's best scores in the collection, the best first.
            hours: the length of the collection.
        """
        priors = self.prior(melody, np.r_[scores, sample[: self.sample]])
        prior, sample_prior = np.split(priors, [len(scores)])
        anchor, shift, spread = self._correction(sample_prior, hours)

        # Scores rarer than the anchor take the corrected fall, and all take the corrected level.
        from_anchor = prior - anchor
        from_anchor = np.where(from_anchor < 0, from_anchor / spread, from_anchor)
        log_counts = math.log(hours) + shift + anchor + from_anchor
        # The bend flattens only counts below 1, which are scores that the whole collection is not expected to reach.
        has_own_bend = melody.heard and len(self.bends) > 2
        rare_bend = self.bends[2] if has_own_bend else self.bends[0]
        return -_bent(-log_counts, rare_bend) - math.log(hours)

    def prior(self, melody: Melody, scores: NDArray) -> NDArray:
        """Predict each score's log rate from the query's traits alone, without any correction by a collection."""
        level_coefficients, fall_coefficients = self.heard if melody.heard else self.written
        level_traits, fall_traits = traits(melody, bounded=self.ceiling is not None)
        # A row from an older config has no coefficients for the last traits.
        level = np.dot(level_coefficients, level_traits[: len(level_coefficients)])
        log_fall = np.dot(fall_coefficients, fall_traits[: len(fall_coefficients)])
        log_rates = math.exp(log_fall) * (level - stretched(scores, self.ceiling))
        return _bent(log_rates, self.bends[1])

    def _correction(self, sample_prior: NDArray, hours: float) -> _Correction:
        """Work out how to correct the null model, by comparing a collection's best candidates with what it predicts.

        The level is that of a Poisson process with a gamma prior, so even a sample of nothing but true hits raises the
        rates by a bounded factor.

        Args:
            sample_prior: the prior log rates of those candidates, the rarest first.
            hours: the length of the collection.
        """
        seen = sample_prior[sample_prior < COMMONEST_COUNTED]
        suspects = len(seen) // SUSPECT_PART
        if not suspects:
            return self._correction_by_few(len(seen), hours)
        level_confidence, fall_confidence = self.confidence[:2]

        # The last suspect sets the level: so many reached its score, where the null model expected another number.
        anchor = seen[suspects - 1]
        shift = _level_shift(suspects, anchor, hours, level_confidence)

        # The others set the fall: over them, the prior log rate should rise as much as the log of their rank does.
        others = len(seen) - suspects
        seen_spread = (seen[-1] - anchor) / math.log(len(seen) / suspects)
        rare_spread = self.reach * min(seen_spread, WIDEST_SPREAD)
        # This is a weighted mean of the sample's spread and the null model's own, which is 1.
        spread = (fall_confidence + others * rare_spread) / (fall_confidence + len(seen) - suspects)
        return _Correction(anchor, shift, spread)

    def _correction_by_few(self, count: int, hours: float) -> _Correction:
        """Correct only the level, where the ``count`` of candidates that are rare enough to use is under three.

        That too says something: a short solo has fewer chance fits than the dense music that sets the prior.
        """
        if len(self.confidence) < 3 or not self.sample:
            return _Correction()
        return _Correction(shift=_level_shift(count, COMMONEST_COUNTED, hours, self.confidence[2]))


def _level_shift(count: int, log_rate: float, hours: float, confidence: float) -> float:
    """Give what to add to every log rate, if ``count`` candidates in ``hours`` reach a score of that ``log_rate``.

    It is the log of how many came over how many were expected, with ``confidence`` candidates added to both.
    """
    expected = hours * math.exp(log_rate)
    return math.log((confidence + count) / (confidence + expected))


def _bent(values: NDArray, bend: float) -> NDArray:
    """Flatten each positive value ``x`` to ``log(1 + bend * x) / bend``. The others stay as they are."""
    if not bend:
        return values
    return np.log1p(bend * values.clip(min=0)) / bend + values.clip(max=0)


@dataclass(frozen=True)
class VariantCosts:
    """What is added to a log rate when a query is tried in several forms, so that ``chance`` holds for all together.

    Args:
        other_windows: where several windows (excerpts) of a long query match in a row, the weight of all but the best.
            Phrases are alike, so the others say less.
        partial: the cost of not being the whole query.
        free_octaves: the cost of letting each note be in any octave.
        leap: the further cost of each leap of more than a tritone in a match with free octaves.
        hearing: the cost for each unit of the log of the number of transcriptions of a recorded query that are tried.
            They mostly find the same.
    """

    other_windows: float = fitted("variants", "other_windows")
    partial: float = fitted("variants", "partial")
    free_octaves: float = fitted("variants", "free_octaves")
    leap: float = fitted("variants", "leap")
    hearing: float = fitted("variants", "hearing")


def hours_of(seconds: float) -> float:
    """Convert a collection's length to hours, counting a very short one as ``_SHORTEST_SECONDS``."""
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
    """Compute the probability that ``seconds`` of unrelated music hold at least one candidate as good as each.

    Chance matches are taken to be a Poisson process, so it is ``1 - exp(-hours * rate)``. It is NaN where the log rate
    is not finite, as it is for a candidate that was never calibrated.
    """
    rates = log_rates.clamp(max=50).exp()
    at_least_one = -torch.expm1(-hours_of(seconds) * rates)
    return torch.where(log_rates.isfinite(), at_least_one, torch.nan)


def discovery_cut(rarest: Sequence[float], rate: float) -> float:
    """Find the greatest ``chance`` that counts as a match in a batch of queries, by the Benjamini-Hochberg procedure.

    Args:
        rarest: the ``chance`` of each query's rarest hit.
        rate: the share of false discoveries that is allowed.
    """
    # The cut is rate * k / n, for the greatest rank k whose chance is within that, or for k = 1 if none is.
    last_passing = 1
    for rank, chance in enumerate(sorted(rarest), 1):
        if chance <= rate * rank / len(rarest):
            last_passing = rank
    return rate * last_passing / len(rarest)
