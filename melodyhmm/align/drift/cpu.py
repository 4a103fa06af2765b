"""Run the drift recursion of ``definition`` on the CPU, in vectors along the reference, and trace its best paths.

The query is the *pattern*, whose notes are *nodes*, and the music is the *reference*, whose notes are *elements*. A
*cell* is a pair of the two, and a *move* leads from one cell to a later one. Each path carries estimates of its
*offset*, which is its key, and of its *rate*, which is the log ratio of the two sequences' times.

``load`` and ``store`` take an index into a flattened table. ``where_less(a, b, x, y)`` is ``x if a < b else y``, in
each lane of a vector.

With the torch definition in its place, a whole search for hums among 2,000 indexed tunes takes seven times as long.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.drift.sequences import BEGUN, QueryNotes, Reference, Tolerances
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, splat, store, where_less


@kernel()
def drift_kernel(pattern: QueryNotes, reference: Reference, limits: Tolerances) -> tuple[NDArray, NDArray]:
    """Score the best local alignment that ends at each cell, as ``definition`` does.

    Returns:
        The scores, and each path's last move or BEGUN. Both are ``[nodes, elements]`` float32, since the moves share
        vectors with the scores.
    """
    nodes = len(pattern.values)
    elements = len(reference.values)
    # Every row has padding at both ends, so that the loops need no tests. No path comes from the padding before it.
    width = (elements // FLOAT_LANES + 2) * FLOAT_LANES
    inside = slice(FLOAT_LANES, FLOAT_LANES + elements)
    values = np.zeros(width, np.float32)
    log_gaps = np.zeros((len(reference.log_gaps), width), np.float32)
    skip_costs = np.zeros((len(reference.log_gaps), width), np.float32)
    values[inside] = reference.values
    log_gaps[:, inside] = reference.log_gaps
    skip_costs[:, inside] = reference.skip_costs
    cells = np.empty((5, nodes, width), np.float32)
    cells[:, :, :FLOAT_LANES] = -np.inf
    scores = cells[0]
    offsets = cells[1]
    rates = cells[2]
    counts = cells[3]
    last_moves = cells[4]

    first_move = np.searchsorted(pattern.targets, np.arange(nodes + 1))
    zero = splat(0.0)
    one = splat(1.0)
    two = splat(2.0)
    value_weight = splat(limits.value_weight)
    value_cap = splat(limits.value_cap)
    value_follow = splat(limits.value_follow)
    time_weight = splat(limits.time_weight)
    time_cap = splat(limits.time_cap)
    time_follow = splat(limits.time_follow)
    first_time_weight = splat(limits.first_time_weight)

    for node in range(nodes):
        for j in range(FLOAT_LANES, FLOAT_LANES + elements, FLOAT_LANES):
            # The path to beat is one that begins here. Of the best path so far, these keep the estimates and the count
            # of pairs before its last move, and the errors that the estimates are to follow.
            difference = load(values, j) - splat(pattern.values[node])
            best = zero
            best_move = splat(float(BEGUN))
            best_offset = difference
            best_rate = zero
            best_count = zero
            best_value_error = zero
            best_time_error = zero

            for move in range(first_move[node], first_move[node + 1]):
                stride = pattern.strides[move]
                before = pattern.origins[move] * width + j - stride
                gap = (stride - 1) * width + j
                offset = load(offsets, before)
                rate = load(rates, before)
                count = load(counts, before)

                value_error = difference - offset
                time_error = load(log_gaps, gap) - splat(pattern.log_gaps[move]) - rate
                value_cost = value_weight * (value_error * value_error)
                time_cost = where_less(count, two, first_time_weight, time_weight) * (time_error * time_error)
                score = load(scores, before) + splat(pattern.rewards[node])
                score = score - splat(pattern.costs[move]) - load(skip_costs, gap)
                score = score - where_less(value_cost, value_cap, value_cost, value_cap)
                score = score - where_less(time_cost, time_cap, time_cost, time_cap)

                # An outlier says nothing about the drift. But the first gap sets the rate, however far off it is.
                followed_value_error = where_less(value_cost, value_cap, value_error, zero)
                followed_time_error = where_less(time_cost, time_cap, time_error, zero)
                followed_time_error = where_less(count, two, time_error, followed_time_error)

                best_value_error = where_less(best, score, followed_value_error, best_value_error)
                best_time_error = where_less(best, score, followed_time_error, best_time_error)
                best_offset = where_less(best, score, offset, best_offset)
                best_rate = where_less(best, score, rate, best_rate)
                best_count = where_less(best, score, count, best_count)
                best_move = where_less(best, score, splat(float(move)), best_move)
                best = where_less(best, score, score, best)

            # Only the winner's estimates are updated, which spares the other moves their divisions. Each is a running
            # mean, in which a new error has at least the share `follow`.
            value_share = one / (best_count + one)
            value_share = where_less(value_share, value_follow, value_follow, value_share)
            time_share = one / where_less(best_count, one, one, best_count)
            time_share = where_less(time_share, time_follow, time_follow, time_share)
            here = node * width + j
            store(offsets, here, best_offset + value_share * best_value_error)
            store(rates, here, best_rate + time_share * best_time_error)
            store(counts, here, best_count + one)
            store(scores, here, best)
            store(last_moves, here, best_move)
    return scores[:, inside], last_moves[:, inside]


@kernel()
def trace(pattern: QueryNotes, last_moves: NDArray, node: int, element: int) -> NDArray:
    """Follow the best path back from a cell, by the ``[nodes, elements]`` moves that the recursion gave.

    The result is ``[pairs, 2]``, with the node and the element of each of the path's pairs, in order.
    """
    path = np.empty((len(last_moves), 2), np.int64)  # it is filled from its end
    first = len(path)
    while True:
        first -= 1
        path[first, 0] = node
        path[first, 1] = element
        move = int(last_moves[node, element])
        if move == BEGUN:
            return path[first:]
        node = pattern.origins[move]
        element -= pattern.strides[move]
