"""Fitting a null model: the likelihood of each search's best score, in music that lacks the query."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.melody import Melody
from melodyhmm.searching.significance import COMMONEST_COUNTED, SUSPECT_PART, WIDEST_SPREAD, Chance, stretched, traits

_STEPS = 400
_LEAST_CONFIDENCE = 1.0  # so that a collection full of true hits raises their chance only so far
_ABSENT = -1e6
_ARCHIVE_HOURS, _ARCHIVE_WEIGHT = 0.25, 3.0  # long collections matter most, and few trials are long
# Books hold some tunes twice, under other names. With a heavier tail, those would keep any exact find from matching.
_GREATEST_BEND = 0.25
_RIDGE = 1.0
_SUNG_RIDGE = 30.0  # there are few sung queries, so their rows stay near the written ones


class Observed(NamedTuple):
    melody: Melody
    hours: float
    scores: NDArray  # of the best distinct candidates, best first


def best_chance(null_model: Chance, seen: Observed) -> float:
    log_rate = null_model.log_rates(seen.melody, seen.scores[:1], seen.scores, seen.hours).item()
    return -np.expm1(-seen.hours * np.exp(min(50, log_rate)))


class _Table(NamedTuple):
    """A row for each search."""

    level_traits: Tensor
    fall_traits: Tensor
    scores: Tensor  # [searches, sample], stretched
    hours: Tensor
    heard: Tensor


class _Coefficients(NamedTuple):
    """``Chance``'s coefficients. The first two have a written row and a sung one."""

    levels: Tensor
    falls: Tensor
    bends: Tensor
    confidence: Tensor
    reach: Tensor


def _log_likelihoods(null_model: _Coefficients, table: _Table) -> Tensor:
    """Of each search's best score, given the others. This follows ``Chance.log_rates`` step by step."""
    once_an_hour = (table.level_traits * null_model.levels[table.heard]).sum(1)
    log_fall = (table.fall_traits * null_model.falls[table.heard]).sum(1)
    straight = log_fall.exp()[:, None] * (once_an_hour[:, None] - table.scores)
    rates = straight.clamp(max=0) + torch.log1p(null_model.bends[1] * straight.relu()) / null_model.bends[1]
    seen = ((rates < COMMONEST_COUNTED) & (table.scores > _ABSENT)).sum(1)
    rank = seen // SUSPECT_PART
    seen = seen.where(rank > 0, 0)
    anchor, last = (rates.gather(1, (at - 1).relu()[:, None])[:, 0].where(rank > 0, 0) for at in (rank, seen))
    correction = torch.log(
        (null_model.confidence[0] + rank) / (null_model.confidence[0] + table.hours * anchor.exp())
    ) * (rank > 0)
    observed = null_model.reach * ((last - anchor) / torch.log(seen.clamp(min=2) / rank.clamp(min=1))).clamp(
        max=WIDEST_SPREAD
    )
    spread = (null_model.confidence[1] + (seen - rank) * observed) / (null_model.confidence[1] + seen - rank)
    unbent = table.hours.log() + correction + anchor + (rates[:, 0] - anchor) / spread
    bends = null_model.bends[torch.stack((2 * table.heard, torch.ones_like(table.heard)), 1)]
    flattening = torch.log1p(bends * torch.stack((-unbent, straight[:, 0]), 1).relu())
    log_count = unbent.relu() - flattening[:, 0] / bends[:, 0]
    # A best score far below the expected is no false match, so beyond a point it costs only linearly.
    capped = log_count.clamp(max=2)
    return capped + log_fall - spread.log() - flattening.sum(1) - capped.exp() * (1 + log_count - capped)


def _as_table(searches: Sequence[Observed], ceiling: float | None, sample: int) -> _Table:
    levels, falls = zip(*(traits(seen.melody, ceiling is not None) for seen in searches), strict=True)
    scores = np.full((len(searches), sample), _ABSENT)
    for row, seen in zip(scores, searches, strict=True):
        row[: len(seen.scores)] = stretched(seen.scores[:sample], ceiling)
    columns = (levels, falls, scores, [seen.hours for seen in searches], [int(seen.melody.heard) for seen in searches])
    return _Table(*(torch.as_tensor(np.array(column)) for column in columns))


def fit_chance(searches: Sequence[Observed], ceiling: float | None, sample: int) -> Chance:
    table = _as_table(searches, ceiling, sample)
    standardisers = [_standardiser(columns) for columns in table[:2]]
    deviation, mean = torch.std_mean(table.scores[:, 0])
    weights = torch.where(table.hours > _ARCHIVE_HOURS, _ARCHIVE_WEIGHT, 1.0)
    level, fall = (
        torch.zeros(2, len(standardiser), dtype=torch.float64, requires_grad=True) for standardiser in standardisers
    )
    log_shape = torch.tensor([0.08, 0.08, 0.08, 1.0, 15.0, 0.8], dtype=torch.float64).log().requires_grad_()

    def null_model() -> _Coefficients:
        """What is fitted acts on standardised traits and scores, and a sung row is a difference from the written."""
        levels, falls = (rows.cumsum(0) @ matrix for rows, matrix in zip((level, fall), standardisers, strict=True))
        levels = levels * deviation + mean * (torch.arange(levels.shape[1]) == 0)
        falls = falls + (1 - deviation.log()) * (torch.arange(falls.shape[1]) == 0)
        shape = log_shape.exp()
        return _Coefficients(
            levels, falls, shape[:3].clamp(max=_GREATEST_BEND), _LEAST_CONFIDENCE + shape[3:5], shape[5]
        )

    optimiser = torch.optim.Adam((level, fall, log_shape), 0.06)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _STEPS)
    for _ in range(_STEPS):
        ridges = [_RIDGE * rows[0, 1:].square().sum() + _SUNG_RIDGE * rows[1].square().sum() for rows in (level, fall)]
        optimiser.zero_grad()
        (sum(ridges) - (weights * _log_likelihoods(null_model(), table)).sum()).backward()
        optimiser.step()
        schedule.step()
    levels, falls, bends, confidence, reach = (part.detach().numpy().round(4).tolist() for part in null_model())
    return Chance([levels[0], falls[0]], [levels[1], falls[1]], ceiling, bends, sample, confidence, reach)


def _standardiser(table: Tensor) -> Tensor:
    """The matrix that turns coefficients of standardised columns into ``table``'s, whose first column is all ones."""
    deviations, means = torch.std_mean(table, 0)
    scales = 1 / deviations.where(deviations > 1e-9, torch.inf)
    matrix = scales.diag()
    matrix[:, 0] = -means * scales
    matrix[0, 0] = 1
    return matrix
