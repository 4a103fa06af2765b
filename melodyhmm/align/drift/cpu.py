"""``definition`` compiled for the CPU, and the trace of a best path."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.drift.sequences import BEGUN, QueryNotes, Reference, Tolerances
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, splat, store, where_less


@kernel()
def drift_kernel(pattern: QueryNotes, reference: Reference, limits: Tolerances) -> tuple[NDArray, NDArray]:
    """Works on 16 elements at a time. Rows have a vector of padding at each end."""
    values, rewards, targets, origins, strides, pattern_gaps, costs = pattern
    elements, kinds = len(reference.values), len(reference.log_gaps)
    width, inside = (elements // FLOAT_LANES + 2) * FLOAT_LANES, slice(FLOAT_LANES, FLOAT_LANES + elements)
    heard = np.zeros(width, np.float32)
    log_gaps, skip_costs = np.zeros((kinds, width), np.float32), np.zeros((kinds, width), np.float32)
    heard[inside], log_gaps[:, inside], skip_costs[:, inside] = reference
    cells = np.empty((5, len(values), width), np.float32)
    cells[:, :, :FLOAT_LANES] = -np.inf
    scores, offsets, rates, counts, chosen = cells[0], cells[1], cells[2], cells[3], cells[4]
    first_move = np.searchsorted(targets, np.arange(len(values) + 1))
    zero, one, two = splat(0.0), splat(1.0), splat(2.0)
    value_weight, value_cap = splat(limits.value_weight), splat(limits.value_cap)
    value_follow = splat(limits.value_follow)
    time_weight, time_cap, time_follow = splat(limits.time_weight), splat(limits.time_cap), splat(limits.time_follow)
    for node in range(len(values)):
        for j in range(FLOAT_LANES, FLOAT_LANES + elements, FLOAT_LANES):
            difference = load(heard, j) - splat(values[node])
            best_move, offset = splat(float(BEGUN)), difference
            best = count = rate = value_step = time_step = zero
            for move in range(first_move[node], first_move[node + 1]):
                before, gap = origins[move] * width + j - strides[move], (strides[move] - 1) * width + j
                old_offset, old_rate, old_count = load(offsets, before), load(rates, before), load(counts, before)
                value_error = difference - old_offset
                time_error = load(log_gaps, gap) - splat(pattern_gaps[move]) - old_rate
                value_cost = value_weight * (value_error * value_error)
                own_time_weight = where_less(old_count, two, splat(limits.first_time_weight), time_weight)
                time_cost = own_time_weight * (time_error * time_error)
                score = load(scores, before) + splat(rewards[node]) - splat(costs[move]) - load(skip_costs, gap)
                score = score - where_less(value_cost, value_cap, value_cost, value_cap)
                score = score - where_less(time_cost, time_cap, time_cost, time_cap)
                value_step = where_less(best, score, where_less(value_cost, value_cap, value_error, zero), value_step)
                informative = where_less(old_count, two, time_error, where_less(time_cost, time_cap, time_error, zero))
                time_step = where_less(best, score, informative, time_step)
                offset, rate = where_less(best, score, old_offset, offset), where_less(best, score, old_rate, rate)
                count = where_less(best, score, old_count, count)
                best_move = where_less(best, score, splat(float(move)), best_move)
                best = where_less(best, score, score, best)
            value_share, time_share = one / (count + one), one / where_less(count, one, one, count)
            here = node * width + j
            store(offsets, here, offset + where_less(value_share, value_follow, value_follow, value_share) * value_step)
            store(rates, here, rate + where_less(time_share, time_follow, time_follow, time_share) * time_step)
            store(counts, here, count + one)
            store(scores, here, best)
            store(chosen, here, best_move)
    return scores[:, inside], chosen[:, inside]


@kernel()
def trace(pattern: QueryNotes, chosen: NDArray, node: int, element: int) -> NDArray:
    """The pairs of node and element on the best path to a cell, in order."""
    path, count = np.empty((len(chosen), 2), np.int64), 1
    path[-1, 0], path[-1, 1] = node, element
    while chosen[node, element] != BEGUN:
        move = int(chosen[node, element])
        node, element, count = pattern.origins[move], element - pattern.strides[move], count + 1
        path[-count, 0], path[-count, 1] = node, element
    return path[-count:]
