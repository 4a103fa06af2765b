"""Putting a table's rows in order and choosing the best, on the table's own device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import Trial, runs_kernels
from melodyhmm.searching.candidates import Candidates

MOST_OVERLAP = 0.4  # of the shorter of two candidates; beyond it they are one
_MOST_OVERLAP_OF_EQUALS = 0.65  # a tune whose end is like its start can be played again before it is over
_ROUNDS_UNCHECKED = 8


def _sorted_by(*columns: Tensor) -> Tensor:
    """The first column decides first."""
    order = columns[-1].argsort(stable=True)
    for column in columns[-2::-1]:
        order = order[column[order].argsort(stable=True)]
    return order


def best_first(candidates: Candidates) -> Tensor:
    """The rows' order: by query, then score. Ties go by position, so that it does not depend on the workers."""
    return _sorted_by(candidates.query, -candidates.score, candidates.part, candidates.end, candidates.channel)


def _among_first(groups: Tensor, eligible: Tensor, most: int) -> Tensor:
    """Which rows are among the first ``most`` eligible ones of their group."""
    groups, order = groups.sort(stable=True)
    before = eligible[order].cumsum(0) - eligible[order].long()
    return eligible & torch.empty_like(eligible).scatter_(
        0, order, before - before[torch.searchsorted(groups, groups)] < most
    )


def shortlist(candidates: Candidates, size: int, core_size: int) -> Candidates:
    """The ``size`` best of each query and channel.

    All but the ``core_size`` that any ``top`` gives become ``spare``.
    """
    order = best_first(candidates)
    groups = (candidates.query << 32)[order] + candidates.channel[order]
    in_core = _among_first(groups, ~candidates.spare[order], core_size)
    kept = (in_core | _among_first(groups, torch.ones_like(in_core), size)).nonzero()[:, 0]
    return candidates[order[kept]].where(spare=~in_core[kept])


def best_with_core(candidates: Candidates, most: int, core_size: int, near_tie: float) -> Candidates:
    """Each query's ``core_size`` distinct candidates for any ``top``; and as ``spare``, the rest of its ``most``."""
    ranked = candidates[best_first(candidates)]
    in_core = _chosen(ranked, ~ranked.spare, core_size, near_tie)
    return ranked.where(spare=~in_core)[in_core | _chosen(ranked, torch.ones_like(in_core), most, near_tie)]


def distinct(candidates: Candidates, most: int, near_tie: float = 0.0) -> Candidates:
    """Each query's ``most`` best, in order, without any that overlaps a better one in the same part.

    One that lacks less than the share ``near_tie`` of the better one's score may overlap it more.
    """
    return candidates[distinct_rows(candidates, most, near_tie)]


def distinct_rows(candidates: Candidates, most: int, near_tie: float = 0.0, compiled: bool = True) -> Tensor:
    ranked = candidates.where(notes=candidates.notes[:, :0])[order := best_first(candidates)]
    return order[_chosen(ranked, torch.ones_like(ranked.spare), most, near_tie, compiled)]


def _chosen(ranked: Candidates, eligible: Tensor, most: int, near_tie: float, compiled: bool = True) -> Tensor:
    if not (len(ranked) and runs_kernels(ranked.device, compiled)):
        return _among_first(ranked.query, _unbeaten(ranked, eligible, near_tie) if len(ranked) else eligible, most)
    query, start, end, score = (column.numpy() for column in (ranked.query, ranked.start, ranked.end, ranked.score))
    part = np.unique(ranked.part.numpy(), return_inverse=True)[1]
    return torch.from_numpy(_unbeaten_in_turn(query, part, start, end, score, eligible.numpy(), most, near_tie))


def _unbeaten(ranked: Candidates, eligible: Tensor, near_tie: float) -> Tensor:
    """An eligible row stays unless a better one that stays overlaps it. Each round settles one more link of a chain."""
    better, worse = _neighbours(ranked)
    start, end, score = ranked.start, ranked.end, ranked.score
    shares = torch.full_like(better, MOST_OVERLAP, dtype=torch.float64)
    shares.masked_fill_(score[better] - score[worse] < near_tie * score[better], _MOST_OVERLAP_OF_EQUALS)
    shared = end[better].minimum(end[worse]) - start[better].maximum(start[worse])
    clash, kept = shared > shares * (end - start)[better].minimum((end - start)[worse]), eligible
    while True:
        for _ in range(_ROUNDS_UNCHECKED):
            beaten = torch.zeros_like(ranked.query).index_add_(0, worse, (clash & kept[better]).long())
            before, kept = kept, eligible & (beaten == 0)
        if torch.equal(before, kept):
            return kept


def _neighbours(table: Candidates) -> tuple[Tensor, Tensor]:
    """The earlier and the later row of each pair that may overlap."""
    order = _sorted_by(table.query, table.part, table.start)
    keys, rows = torch.stack((table.query, table.part))[:, order], torch.arange(len(order), device=order.device)
    # Each query's parts are laid end to end.
    origins = (keys != keys.roll(1, 1)).any(0).cumsum(0) * (table.end.max() - table.start.min() + 1)
    counts = (torch.searchsorted(origins + table.start[order], origins + table.end[order]) - rows - 1).clamp(min=0)
    first = torch.repeat_interleave(counts)
    second = first + 1 + torch.arange(len(first), device=first.device) - (counts.cumsum(0) - counts)[first]
    return order[first].minimum(order[second]), order[first].maximum(order[second])


@kernel()
def _unbeaten_in_turn(
    query: NDArray,
    part: NDArray,
    start: NDArray,
    end: NDArray,
    score: NDArray,
    eligible: NDArray,
    most: int,
    near_tie: float,
) -> NDArray:
    """The rows that are kept in a part form a list, from its ``latest`` through each one's ``earlier``."""
    kept, count = np.zeros(len(query), np.bool_), 0
    latest, earlier = np.full(len(query), -1), np.full(len(query), -1)
    for row in range(len(query)):
        count *= row > 0 and query[row] == query[row - 1]
        rival, kept[row] = latest[part[row]], eligible[row] and count < most
        while kept[row] and rival >= 0 and query[rival] == query[row]:
            share = _MOST_OVERLAP_OF_EQUALS if score[rival] - score[row] < near_tie * score[rival] else MOST_OVERLAP
            shared = min(end[row], end[rival]) - max(start[row], start[rival])
            kept[row] = shared <= share * min(end[row] - start[row], end[rival] - start[rival])
            rival = earlier[rival]
        if kept[row]:
            earlier[row], latest[part[row]], count = latest[part[row]], row, count + 1
    return kept


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng = np.random.default_rng(0)
    (query, part), (start, length, score) = rng.integers(3, size=(2, 99 * size)), rng.random((3, 99 * size))
    table = Candidates.of(query=query, part=part, start=start * size, end=start * size + length / 4, score=score)
    return [distinct_rows(table.to(device), 12 * size, 0.25, compiled)]


TRIAL = Trial("overlaps", _trial, has_triton_kernel=False)
