"""Define the drift recursion: the local alignment of two sequences of timed values, whose offset and rate both drift.

The query is the *pattern*, whose notes are *nodes*. What is searched is the *reference*, whose notes are *elements*.
For music the values are pitches, so the offset is the key. A *cell* is a pair of a node and an element.

Every path carries its own running estimates of the offset between the values and of the log ratio of the times, which
is its *rate*. Each cell keeps only the best path's estimates, as in per-survivor processing. That spares the recursion
two axes. For a move from node ``p`` and element ``j - b`` to node ``n`` and element ``j``:

    value error = reference value[j] - pattern value[n] - offset[p, j - b]
    time error  = log(reference time from j - b to j) - log(pattern time from p to n) - rate[p, j - b]
    moved       = score[p, j - b] + reward[n] - skips - cost(value error) - cost(time error)
    score[n, j] = max of 0 and of moved, over all moves

A score of 0 begins a new path, whose offset is its first pair's difference and whose rate is 0. ``Tolerances`` says
what an error costs, and how it changes the estimates.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.drift.sequences import BEGUN, QueryNotes, Tolerances
from melodyhmm.semimarkov.logspace import IMPOSSIBLE


def definition(
    pattern: QueryNotes, values: Tensor, log_gaps: Tensor, skip_costs: Tensor, limits: Tolerances
) -> tuple[Tensor, Tensor]:
    """Run the recursion, one node of the pattern at a time, along the whole reference.

    Args:
        pattern: The query.
        values: ``[elements]``. The reference's values. This and the next two are its tables, on the device.
        log_gaps: ``[strides, elements]``. The log of the time since the element 1, 2, ... places back.
        skip_costs: ``[strides, elements]``. The cost of passing over the elements between.
        limits: What errors cost.

    Returns:
        The score of the best path to each cell, and its last move or BEGUN. Both are ``[nodes, elements]``.
    """
    cells: list[Tensor] = []  # for each node, [4, elements]: the best path's score, offset, rate and count of pairs
    last_moves = []
    for node in range(len(pattern.values)):
        difference = values - float(pattern.values[node])
        zeros = torch.zeros_like(values)
        best = torch.stack((zeros, difference, zeros, torch.ones_like(values)))
        best_move = torch.full_like(values, BEGUN, dtype=torch.int32)
        for move in np.flatnonzero(pattern.targets == node).tolist():
            stride = int(pattern.strides[move])
            before = F.pad(cells[pattern.origins[move]], (stride, 0), value=1.0)[:, : len(values)]
            score, offset, rate, count = before

            value_error = difference - offset
            time_error = log_gaps[stride - 1] - float(pattern.log_gaps[move]) - rate
            is_first_gap = count == 1
            value_cost = limits.value_weight * value_error**2
            time_cost = torch.where(is_first_gap, limits.first_time_weight, limits.time_weight) * time_error**2
            score = score + float(pattern.rewards[node]) - float(pattern.costs[move]) - skip_costs[stride - 1]
            score = score - value_cost.clamp(max=limits.value_cap) - time_cost.clamp(max=limits.time_cap)
            score[:stride] = IMPOSSIBLE

            # An outlier says nothing about the drift. But the first gap sets the rate, however far off it is.
            informs_offset = value_cost < limits.value_cap
            informs_rate = (time_cost < limits.time_cap) | is_first_gap
            # Each estimate is a running mean, in which a new error has at least the share `follow`.
            value_share = (1 / (count + 1)).clamp(min=limits.value_follow)
            time_share = (1 / count).clamp(min=limits.time_follow)
            offset = offset + informs_offset * value_share * value_error
            rate = rate + informs_rate * time_share * time_error

            is_better = score > best[0]
            best_move = best_move.masked_fill(is_better, move)
            best = torch.where(is_better, torch.stack((score, offset, rate, count + 1)), best)
        cells.append(best)
        last_moves.append(best_move)
    scores = torch.stack([cell[0] for cell in cells])
    return scores, torch.stack(last_moves)
