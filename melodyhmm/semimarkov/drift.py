"""Local alignment of two sequences of timed values, when the offset between the values and the rate of time both drift.

Every path carries its own running estimates of offset and rate, and each cell keeps only the best path's (per-survivor
processing). That spares the recursion two axes. With ``d`` the pair's difference less the offset, and ``r`` the log
ratio of the times since the previous pair less the rate:

    score[n, j] = max over moves (p → n, j - b → j) of  score[p, j - b] + reward[n] - cost(d) - cost(r) - skips

This file defines the recursion, by a loop over the pattern's nodes that is vectorised along the reference.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.devices import Backend, backend_for
from melodyhmm.semimarkov.drift_cpu import BEGUN, drift_kernel
from melodyhmm.semimarkov.logspace import IMPOSSIBLE


class Pattern(NamedTuple):
    """Nodes in an order in which moves point forward. Moves are sorted by target."""

    values: NDArray  # [nodes]
    rewards: NDArray  # [nodes]
    targets: NDArray  # [moves]
    origins: NDArray  # [moves]
    strides: NDArray  # [moves], elements of the reference that the move advances by
    log_gaps: NDArray  # [moves], the pattern's time from origin to target
    costs: NDArray  # [moves]


class Reference(NamedTuple):
    values: NDArray  # [elements]
    log_gaps: NDArray  # [strides, elements]: the time since the element 1, 2, ... places back
    skip_costs: NDArray  # [strides, elements]: of the elements between; infinite where the stride is not allowed


class Tolerances(NamedTuple):
    """A cost is ``min(weight * error², cap)``. An estimate follows the mean error, then a share ``follow`` of each."""

    value_weight: float
    value_cap: float
    value_follow: float
    time_weight: float
    time_cap: float
    time_follow: float
    first_time_weight: float  # against the prior rate of 1


def align(
    pattern: Pattern, reference: Reference, tolerances: Tolerances, device: torch.device, compiled: bool = True
) -> tuple[NDArray, NDArray]:
    """The float32 score and the last move of the best path to each cell, both ``[nodes, elements]``."""
    backend, tolerances = backend_for(device, compiled), Tolerances(*map(float, tolerances))
    if backend is Backend.NUMBA:
        return drift_kernel(pattern, reference, tolerances)
    run = definition
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.drift_triton import align as run
    values, log_gaps, skip_costs = (torch.as_tensor(table, device=device) for table in reference)
    scores, moves = run(pattern, values, log_gaps, skip_costs, tolerances)
    return scores.cpu().numpy(), moves.cpu().numpy()


def definition(
    pattern: Pattern, values: Tensor, log_gaps: Tensor, skip_costs: Tensor, limits: Tolerances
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
            offset = (
                offset
                + (value_cost < limits.value_cap) * (1 / (count + 1)).clamp(min=limits.value_follow) * value_error
            )
            rate = rate + (time_cost < limits.time_cap) * (1 / count).clamp(min=limits.time_follow) * time_error
            chosen = chosen.masked_fill(score > best[0], move)
            best = torch.where(score > best[0], torch.stack((score, offset, rate, count + 1)), best)
        cells.append(best)
        moves.append(chosen)
    return torch.stack([cell[0] for cell in cells]), torch.stack(moves)
