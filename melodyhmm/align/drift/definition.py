"""Local alignment of two sequences of timed values, when the offset between the values and the rate of time both drift.

Every path carries its own running estimates of offset and rate, and each cell keeps only the best path's (per-survivor
processing). That spares the recursion two axes. With ``d`` the pair's difference less the offset, and ``r`` the log
ratio of the times since the previous pair less the rate:

    score[n, j] = max over moves (p → n, j - b → j) of  score[p, j - b] + reward[n] - cost(d) - cost(r) - skips

This file defines the recursion, by a loop over the pattern's nodes that is vectorised along the reference.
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
    cells, moves = list[Tensor](), []  # each cell holds its score, offset, rate and count of pairs
    for node, (value, reward) in enumerate(zip(pattern.values.tolist(), pattern.rewards.tolist(), strict=True)):
        difference = values - value
        best = torch.stack((torch.zeros_like(values), difference, torch.zeros_like(values), torch.ones_like(values)))
        chosen = torch.full_like(values, BEGUN, dtype=torch.int32)
        for move in np.flatnonzero(pattern.targets == node).tolist():
            stride = int(pattern.strides[move])
            score, offset, rate, count = F.pad(cells[pattern.origins[move]], (stride, 0), value=1.0)[:, : len(values)]
            value_error, time_error = difference - offset, log_gaps[stride - 1] - float(pattern.log_gaps[move]) - rate
            value_cost = limits.value_weight * value_error**2
            time_cost = torch.where(count == 1, limits.first_time_weight, limits.time_weight) * time_error**2
            score = score + reward - float(pattern.costs[move]) - skip_costs[stride - 1]
            score = score - value_cost.clamp(max=limits.value_cap) - time_cost.clamp(max=limits.time_cap)
            score[:stride] = IMPOSSIBLE
            # An outlier says nothing about the drift.
            value_share = (1 / (count + 1)).clamp(min=limits.value_follow)
            offset = offset + (value_cost < limits.value_cap) * value_share * value_error
            informs = (time_cost < limits.time_cap) | (count == 1)  # the first gap sets the rate, however far off
            rate = rate + informs * (1 / count).clamp(min=limits.time_follow) * time_error
            chosen = chosen.masked_fill(score > best[0], move)
            best = torch.where(score > best[0], torch.stack((score, offset, rate, count + 1)), best)
        cells.append(best)
        moves.append(chosen)
    return torch.stack([cell[0] for cell in cells]), torch.stack(moves)
