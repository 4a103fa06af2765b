"""Fit a null model, by the likelihood of each search's best score in music that lacks the query."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.melody import Melody
from melodyhmm.searching.significance import COMMONEST_COUNTED, SUSPECT_PART, WIDEST_SPREAD, Chance, stretched, traits

_STEPS = 400  # of the optimiser
_LEARNING_RATE = 0.06  # at the first step, from which it falls to zero
_LEAST_CONFIDENCE = 1.0  # candidates, so that a collection full of true hits raises their chance only so far
_ARCHIVE_HOURS = 0.25  # a longer collection is an archive
_ARCHIVE_WEIGHT = 3.0  # of a search of one, since long collections matter most, and few trials are long
# Books hold some tunes twice, under other names. With a heavier tail, those would keep any exact find from matching.
_GREATEST_BEND = 0.25
_RIDGE = 1.0  # the penalty on the squares of the written rows' standardised coefficients
_SUNG_RIDGE = 30.0  # and on the sung rows' differences from them, which is greater since there are few sung queries
_ABSENT = -1e6  # stands in for the scores that a search with few candidates lacks


class Observed(NamedTuple):
    """One search of so many hours of music that lacks the melody."""

    melody: Melody
    hours: float
    scores: NDArray  # of the best distinct candidates, best first


def best_chance(null_model: Chance, seen: Observed) -> float:
    """Give the ``chance`` that a null model gives the best hit of a search. A good model spreads it evenly."""
    log_rate = null_model.log_rates(seen.melody, seen.scores[:1], seen.scores, seen.hours).item()
    return -np.expm1(-seen.hours * np.exp(min(50, log_rate)))


class _SearchTable(NamedTuple):
    """The observed searches as tensors, with a row for each."""

    level_traits: Tensor
    fall_traits: Tensor
    scores: Tensor  # [searches, sample], stretched, and padded with _ABSENT
    hours: Tensor
    heard: Tensor  # 1 for a sung query, and 0 for a written one


class _ChanceTensors(NamedTuple):
    """The coefficients of a ``Chance``, as tensors. The first two have a written row and a sung one."""

    levels: Tensor
    falls: Tensor
    bends: Tensor
    confidence: Tensor
    reach: Tensor


def fit_chance(searches: Sequence[Observed], ceiling: float | None, sample: int) -> Chance:
    """Fit the null model with this ``ceiling`` and ``sample`` under which the searches' best scores are likeliest."""
    table = _as_table(searches, ceiling, sample)
    weights = torch.where(table.hours > _ARCHIVE_HOURS, _ARCHIVE_WEIGHT, 1.0)
    parameters = _ChanceParameters(table)
    optimiser = torch.optim.Adam((parameters.levels, parameters.falls, parameters.log_shape), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _STEPS)
    for _ in range(_STEPS):
        penalty = _ridge_penalty(parameters.levels) + _ridge_penalty(parameters.falls)
        log_likelihood = (weights * _log_likelihoods(parameters.null_model(), table)).sum()
        optimiser.zero_grad()
        (penalty - log_likelihood).backward()
        optimiser.step()
        schedule.step()

    fitted = [tensor.detach().numpy().round(4).tolist() for tensor in parameters.null_model()]
    levels, falls, bends, confidence, reach = fitted
    return Chance([levels[0], falls[0]], [levels[1], falls[1]], ceiling, bends, sample, confidence, reach)


class _ChanceParameters:
    """What the optimiser moves: the coefficients of a null model, on scales where one learning rate suits them all.

    Attributes:
        levels: acts on standardised traits and scores. Its first row is for written queries, and its second is how
            that for sung queries differs.
        falls: the same, for the log of the fall.
        log_shape: the logs of the three bends, of the three confidences beyond their least, and of the reach.
    """

    def __init__(self, table: _SearchTable) -> None:
        self.level_standardiser = _standardiser(table.level_traits)
        self.fall_standardiser = _standardiser(table.fall_traits)
        self.score_deviation, self.score_mean = torch.std_mean(table.scores[:, 0])
        self.levels = torch.zeros(2, len(self.level_standardiser), dtype=torch.float64, requires_grad=True)
        self.falls = torch.zeros(2, len(self.fall_standardiser), dtype=torch.float64, requires_grad=True)
        shape = torch.tensor([0.08, 0.08, 0.08, 1.0, 15.0, 1.0, 0.8], dtype=torch.float64)
        self.log_shape = shape.log().requires_grad_()

    def null_model(self) -> _ChanceTensors:
        """Undo the scaling. The first coefficient of each row is its constant term."""
        levels = self.levels.cumsum(0) @ self.level_standardiser
        falls = self.falls.cumsum(0) @ self.fall_standardiser
        levels = levels * self.score_deviation + self.score_mean * (torch.arange(levels.shape[1]) == 0)
        falls = falls + (1 - self.score_deviation.log()) * (torch.arange(falls.shape[1]) == 0)
        shape = self.log_shape.exp()
        bends = shape[:3].clamp(max=_GREATEST_BEND)
        return _ChanceTensors(levels, falls, bends, confidence=_LEAST_CONFIDENCE + shape[3:6], reach=shape[6])


def _ridge_penalty(rows: Tensor) -> Tensor:
    """Penalise a written row but for its constant term, and the whole of a sung row's difference from it."""
    return _RIDGE * rows[0, 1:].square().sum() + _SUNG_RIDGE * rows[1].square().sum()


def _standardiser(columns: Tensor) -> Tensor:
    """Make the matrix that turns coefficients of standardised columns into those of the ``columns`` themselves.

    The first column is all ones. Any other that never varies gets a coefficient of zero.
    """
    deviations, means = torch.std_mean(columns, 0)
    scales = 1 / deviations.where(deviations > 1e-9, torch.inf)
    matrix = scales.diag()
    matrix[:, 0] = -means * scales
    matrix[0, 0] = 1
    return matrix


def _as_table(searches: Sequence[Observed], ceiling: float | None, sample: int) -> _SearchTable:
    both_traits = [traits(seen.melody, ceiling is not None) for seen in searches]
    scores = np.full((len(searches), sample), _ABSENT)
    for row, seen in zip(scores, searches, strict=True):
        row[: len(seen.scores)] = stretched(seen.scores[:sample], ceiling)
    return _SearchTable(
        level_traits=torch.tensor([of_level for of_level, _ in both_traits], dtype=torch.float64),
        fall_traits=torch.tensor([of_fall for _, of_fall in both_traits], dtype=torch.float64),
        scores=torch.as_tensor(scores),
        hours=torch.tensor([seen.hours for seen in searches], dtype=torch.float64),
        heard=torch.tensor([int(seen.melody.heard) for seen in searches]),
    )


def _log_likelihoods(null_model: _ChanceTensors, table: _SearchTable) -> Tensor:
    """Give the log density of each search's best score, given its other scores.

    This follows ``Chance.log_rates`` step by step, to the log of the expected count of candidates that are as good.
    The best score's density is then that count, times the slope of its log, times the chance that none is better.
    """
    once_an_hour = (table.level_traits * null_model.levels[table.heard]).sum(1)
    log_fall = (table.fall_traits * null_model.falls[table.heard]).sum(1)
    straight = log_fall.exp()[:, None] * (once_an_hour[:, None] - table.scores)
    common_bend = null_model.bends[1]
    log_rates = straight.clamp(max=0) + torch.log1p(common_bend * straight.relu()) / common_bend

    anchor, correction, spread = _correct_by_own_scores(null_model, table, log_rates)
    unbent = table.hours.log() + correction + anchor + (log_rates[:, 0] - anchor) / spread

    # Each bend flattens the slope: the first towards rare scores, and the second towards common ones.
    rare_bend = null_model.bends[2 * table.heard]
    rare_flattening = torch.log1p(rare_bend * (-unbent).relu())
    common_flattening = torch.log1p(common_bend * straight[:, 0].relu())
    log_count = unbent.relu() - rare_flattening / rare_bend

    # A best score far below the expected is no false match, so beyond a point it costs only linearly.
    capped = log_count.clamp(max=2)
    count = capped.exp() * (1 + log_count - capped)
    return capped + log_fall - spread.log() - (rare_flattening + common_flattening) - count


def _correct_by_own_scores(
    null_model: _ChanceTensors, table: _SearchTable, log_rates: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Work out how each search's own scores correct the null model's ``[searches, sample]`` log rates of them.

    Returns:
        The log rate of the last suspect candidate, which is the anchor; what is added to the log rate there; and the
        factor by which rarer scores are more widely spread.
    """
    counted = ((log_rates < COMMONEST_COUNTED) & (table.scores > _ABSENT)).sum(1)
    suspects = counted // SUSPECT_PART
    has_enough = suspects > 0
    of_level, of_fall, of_few = null_model.confidence
    by_few = torch.log((of_few + counted) / (of_few + table.hours * math.exp(COMMONEST_COUNTED)))
    counted = counted.where(has_enough, 0)
    anchor = _at_rank(log_rates, suspects).where(has_enough, 0)
    last = _at_rank(log_rates, counted).where(has_enough, 0)

    by_suspects = torch.log((of_level + suspects) / (of_level + table.hours * anchor.exp()))
    correction = torch.where(has_enough, by_suspects, by_few)
    expected_range = torch.log(counted.clamp(min=2) / suspects.clamp(min=1))
    observed = null_model.reach * ((last - anchor) / expected_range).clamp(max=WIDEST_SPREAD)
    spread = (of_fall + (counted - suspects) * observed) / (of_fall + counted - suspects)
    return anchor, correction, spread


def _at_rank(values: Tensor, ranks: Tensor) -> Tensor:
    """Take each row's value at its rank, counted from 1. A rank of 0 takes the first too."""
    return values.gather(1, (ranks - 1).relu()[:, None])[:, 0]
