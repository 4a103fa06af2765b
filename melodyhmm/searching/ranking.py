"""Putting a table of candidates in order and choosing the best, on the table's own device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melodyhmm.align.overlaps import (
    MOST_OVERLAP,
    Placements,
    among_first,
    best_distinct,
    choose_distinct,
    rank_placements,
)
from melodyhmm.runtime.devices import Trial
from melodyhmm.searching.candidates import Candidates


def best_first(candidates: Candidates) -> Tensor:
    """Give the order of the rows by query, and then by falling score. It does not depend on the workers."""
    return rank_placements(_placements(candidates))


def shortlist(candidates: Candidates, size: int, core_size: int) -> Candidates:
    """Keep the ``size`` best candidates of each query and channel, in order. They may overlap.

    The *core* is the ``core_size`` best of those that are not ``spare``, which a search finds whatever its ``top``. The
    core is always kept, and all other rows become ``spare``.
    """
    order = best_first(candidates)
    query_and_channel = (candidates.query << 32) + candidates.channel
    groups = query_and_channel[order]
    in_core = among_first(groups, ~candidates.spare[order], core_size)
    in_shortlist = among_first(groups, torch.ones_like(in_core), size)
    kept = (in_core | in_shortlist).nonzero()[:, 0]
    return candidates[order[kept]].where(spare=~in_core[kept])


def best_with_core(candidates: Candidates, most: int, core_size: int, near_tie: float) -> Candidates:
    """Keep each query's ``most`` best distinct candidates, and its core, in order.

    The core is the ``core_size`` best distinct ones of those that are not ``spare``. All other rows become ``spare``.
    """
    ranked = candidates[best_first(candidates)]
    placements = _placements(ranked)
    in_core = choose_distinct(placements, ~ranked.spare, core_size, near_tie)
    in_best = choose_distinct(placements, torch.ones_like(in_core), most, near_tie)
    return ranked.where(spare=~in_core)[in_core | in_best]


def distinct(candidates: Candidates, most: int, near_tie: float = 0.0) -> Candidates:
    """Keep each query's ``most`` best candidates, in order, without any that overlaps a better one in the same part.

    A candidate that lacks less than the share ``near_tie`` of the better one's score may overlap it more.
    """
    return candidates[distinct_rows(candidates, most, near_tie)]


def distinct_rows(candidates: Candidates, most: int, near_tie: float = 0.0, compiled: bool = True) -> Tensor:
    """Give the positions of the rows that ``distinct`` keeps."""
    return best_distinct(_placements(candidates), most, near_tie, compiled)


def overlapping(candidates: Candidates, start: float, end: float) -> Tensor:
    """Mark the candidates that count as the same stretch as that from ``start`` to ``end``, whatever their parts."""
    shared = candidates.end.clamp(max=end) - candidates.start.clamp(min=start)
    shorter = (candidates.end - candidates.start).clamp(max=end - start)
    return shared > MOST_OVERLAP * shorter


def _placements(table: Candidates) -> Placements:
    return Placements(table.query, table.part, table.start, table.end, table.score, table.channel)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Choose the distinct ones of some random candidates, so that the back ends can be compared."""
    rng = np.random.default_rng(0)
    rows = 99 * size
    query, part = rng.integers(3, size=(2, rows))
    start, length, score = rng.random((3, rows))
    table = Candidates.of(query=query, part=part, start=start * size, end=start * size + length / 4, score=score)
    return [distinct_rows(table.to(device), 12 * size, 0.25, compiled)]


TRIAL = Trial("overlaps", _trial, has_triton_kernel=False)
