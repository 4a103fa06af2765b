"""Local alignment of two sequences of timed values, when the offset between the values and the rate of time both drift.

Every path carries its own running estimates of offset and rate, and each cell keeps only the best path's (per-survivor
processing). That spares the recursion two axes. With ``d`` the pair's difference less the offset, and ``r`` the log ratio of
the times since the previous pair less the rate:

    score[n, j] = max over moves (p → n, j - b → j) of  score[p, j - b] + reward[n] - cost(d) - cost(r) - skipped elements

This file defines the recursion, by a loop over the pattern's nodes that is vectorised along the reference.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.simd import FLOAT_LANES, load, splat, store, where_less

BEGUN = -1  # in place of a move: the path starts here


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
    """A cost is ``min(weight * error², cap)``. An estimate follows the mean error, and then a share ``follow`` of each."""

    value_weight: float
    value_cap: float
    value_follow: float
    time_weight: float
    time_cap: float
    time_follow: float
    first_time_weight: float  # against the prior rate of 1


def align(pattern: Pattern, reference: Reference, tolerances: Tolerances, device: torch.device, compiled: bool = True) -> tuple[NDArray, NDArray]:
    """The float32 score and the last move of the best path to each cell, both ``[nodes, elements]``."""
    if compiled and device.type == "cpu":
        return _kernel(pattern, reference, Tolerances(*map(float, tolerances)))
    scores, moves = definition(pattern, *(torch.as_tensor(table, device=device) for table in reference), tolerances)
    return scores.cpu().numpy(), moves.cpu().numpy()


def definition(pattern: Pattern, values: Tensor, log_gaps: Tensor, skip_costs: Tensor, limits: Tolerances) -> tuple[Tensor, Tensor]:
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
            offset = offset + (value_cost < limits.value_cap) * (1 / (count + 1)).clamp(min=limits.value_follow) * value_error
            rate = rate + (time_cost < limits.time_cap) * (1 / count).clamp(min=limits.time_follow) * time_error
            chosen = chosen.masked_fill(score > best[0], move)
            best = torch.where(score > best[0], torch.stack((score, offset, rate, count + 1)), best)
        cells.append(best)
        moves.append(chosen)
    return torch.stack([cell[0] for cell in cells]), torch.stack(moves)


@njit(cache=True, nogil=True)
def _kernel(pattern: Pattern, reference: Reference, limits: Tolerances) -> tuple[NDArray, NDArray]:
    """``definition``, on 16 elements at a time. Rows have a vector of padding at each end."""
    values, rewards, targets, origins, strides, pattern_gaps, costs = pattern
    elements, kinds = len(reference.values), len(reference.log_gaps)
    width, inside = (elements // FLOAT_LANES + 2) * FLOAT_LANES, slice(FLOAT_LANES, FLOAT_LANES + elements)
    heard, log_gaps, skip_costs = np.zeros(width, np.float32), np.zeros((kinds, width), np.float32), np.zeros((kinds, width), np.float32)
    heard[inside], log_gaps[:, inside], skip_costs[:, inside] = reference
    cells = np.empty((5, len(values), width), np.float32)
    cells[:, :, :FLOAT_LANES] = -np.inf
    scores, offsets, rates, counts, chosen = cells[0], cells[1], cells[2], cells[3], cells[4]
    first_move = np.searchsorted(targets, np.arange(len(values) + 1))
    zero, one, two = splat(0.0), splat(1.0), splat(2.0)
    value_weight, value_cap, value_follow = splat(limits.value_weight), splat(limits.value_cap), splat(limits.value_follow)
    time_weight, time_cap, time_follow = splat(limits.time_weight), splat(limits.time_cap), splat(limits.time_follow)
    for node in range(len(values)):
        for j in range(FLOAT_LANES, FLOAT_LANES + elements, FLOAT_LANES):
            difference = load(heard, j) - splat(values[node])
            best, best_move, count, offset, rate, value_step, time_step = zero, splat(float(BEGUN)), zero, difference, zero, zero, zero
            for move in range(first_move[node], first_move[node + 1]):
                before, gap = origins[move] * width + j - strides[move], (strides[move] - 1) * width + j
                old_offset, old_rate, old_count = load(offsets, before), load(rates, before), load(counts, before)
                value_error, time_error = difference - old_offset, load(log_gaps, gap) - splat(pattern_gaps[move]) - old_rate
                value_cost = value_weight * (value_error * value_error)
                time_cost = where_less(old_count, two, splat(limits.first_time_weight), time_weight) * (time_error * time_error)
                score = load(scores, before) + splat(rewards[node]) - splat(costs[move]) - load(skip_costs, gap)
                score = score - where_less(value_cost, value_cap, value_cost, value_cap) - where_less(time_cost, time_cap, time_cost, time_cap)
                value_step = where_less(best, score, where_less(value_cost, value_cap, value_error, zero), value_step)
                time_step = where_less(best, score, where_less(time_cost, time_cap, time_error, zero), time_step)
                offset, rate = where_less(best, score, old_offset, offset), where_less(best, score, old_rate, rate)
                count, best_move = where_less(best, score, old_count, count), where_less(best, score, splat(float(move)), best_move)
                best = where_less(best, score, score, best)
            value_share, time_share, here = one / (count + one), one / where_less(count, one, one, count), node * width + j
            store(offsets, here, offset + where_less(value_share, value_follow, value_follow, value_share) * value_step)
            store(rates, here, rate + where_less(time_share, time_follow, time_follow, time_share) * time_step)
            store(counts, here, count + one)
            store(scores, here, best)
            store(chosen, here, best_move)
    return scores[:, inside], chosen[:, inside]


@njit(cache=True, nogil=True)
def trace(pattern: Pattern, chosen: NDArray, node: int, element: int) -> NDArray:
    """The pairs of node and element on the best path to a cell, in order."""
    path, count = np.empty((len(chosen), 2), np.int64), 1
    path[-1, 0], path[-1, 1] = node, element
    while chosen[node, element] != BEGUN:
        move = int(chosen[node, element])
        node, element, count = pattern.origins[move], element - pattern.strides[move], count + 1
        path[-count, 0], path[-count, 1] = node, element
    return path[-count:]
