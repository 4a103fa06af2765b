"""Sort a table of candidates and choose the best, on the table's own device.

A query's *core* is a fixed number of its best candidates, which a search finds however many hits are asked for. Their
scores adjust the estimate of chance. All other rows are marked ``spare``, and have no say in that estimate.
"""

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
    """Return the positions that sort the rows by query, and then by falling score.

    Ties go by place in the music, so the order does not depend on which worker finished first.
    """
    return rank_placements(_placements(candidates))


def shortlist(candidates: Candidates, size: int, core_size: int) -> Candidates:
    """Keep the ``size`` best candidates of each query and channel, in order. They may overlap.

    The *core* is the ``core_size`` best of those that are not ``spare``, and is always kept. All other rows become
    ``spare``.
    """
    order = best_first(candidates)
    # One integer for each pair of query and channel.
    query_and_channel = (candidates.query << 32) + candidates.channel
    groups = query_and_channel[order]
    in_core = among_first(groups, ~candidates.spare[order], core_size)
    in_shortlist = among_first(groups, torch.ones_like(in_core), size)
    kept = (in_core | in_shortlist).nonzero()[:, 0]
    return candidates[order[kept]].where(spare=~in_core[kept])


def best_with_core(candidates: Candidates, most: int, core_size: int, near_tie: float) -> Candidates:
    """Keep each query's ``most`` best candidates that overlap no better one, and also its core, in order.

    The core is the ``core_size`` best such candidates among those that are not ``spare``. All other rows become
    ``spare``. ``near_tie`` loosens the test of overlap, as it does in ``distinct``.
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
    """Return the positions of the rows that ``distinct`` keeps."""
    return best_distinct(_placements(candidates), most, near_tie, compiled)


def overlapping(candidates: Candidates, start: float, end: float) -> Tensor:
    """Mark the candidates that overlap the seconds from ``start`` to ``end``, whatever part they are in.

    To count, the overlap must be more than the share ``MOST_OVERLAP`` of the shorter of the two.
    """
    shared = candidates.end.clamp(max=end) - candidates.start.clamp(min=start)
    shorter = (candidates.end - candidates.start).clamp(max=end - start)
    return shared > MOST_OVERLAP * shorter


def _placements(table: Candidates) -> Placements:
    return Placements(table.query, table.part, table.start, table.end, table.score, table.channel)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Run ``distinct_rows`` on random candidates, so that its kernel can be compared with its torch definition."""
    rng = np.random.default_rng(0)
    rows = 99 * size
    query, part = rng.integers(3, size=(2, rows))
    start, length, score = rng.random((3, rows))
    table = Candidates.of(query=query, part=part, start=start * size, end=start * size + length / 4, score=score)
    return [distinct_rows(table.to(device), 12 * size, 0.25, compiled)]


TRIAL = Trial("overlaps", _trial, has_triton_kernel=False)
