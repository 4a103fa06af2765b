"""Run the chain recursion of ``definition`` on the CPU, in vectors of 16-bit integers along time.

A *chain* is a melody as a graph, in which a *node* is a note that reads one *row* of the salience. A *rate* is one of
the tempos that are tried, a *shift* is a transposition in rows, and times are *boundaries* between frames. γ is the
best score of a path that has played up to a node, at a rate, by a time.

Tables have rows of ``stride`` boundaries, as ``cpu_sums`` makes them. γ has a *slot* of ``rates`` such rows for each
recent node, used as a ring, and a last slot with the start scores. ``load`` and ``store`` take an index into the
flattened table. Saturating arithmetic keeps scores from falling below FLOOR.

With the torch definition in their place, a whole search of an indexed collection takes three or four times as long.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu_sums import aligned_table, gather_sums, sums_of_rows
from melodyhmm.align.chain.graph import FLOOR, NO_PATH, START, Chain
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import (
    LANES,
    add_saturating,
    load,
    maximum,
    minimum,
    multiply_high,
    multiply_wrapping,
    splat,
    store,
    subtract_saturating,
    subtract_wrapping,
)

# The steps of the recursion allocate nothing, so references to their arrays need not be counted.
_step = kernel(error_model="numpy", _nrt=False)


@_step
def _forward(sums: NDArray, gamma: NDArray, chain: Chain, shift: int, boundaries: int, best: NDArray) -> None:
    """Run the recursion at one shift, and raise ``best`` to the score of each path that ends.

    Args:
        sums: ``[rows, stride]`` running sums of salience.
        gamma: The table from ``_empty_gamma``, whose nodes' slots are overwritten.
        chain: The melody.
        shift: The rows by which it is transposed.
        boundaries: How many of a row's ``stride`` times are real.
        best: ``[stride]``. The best score so far that ends at each boundary, which is changed in place.
    """
    rates = chain.lengths.shape[1]
    stride = gamma.shape[1]
    slots = len(gamma) // rates - 1
    slot_size = rates * stride
    for node in range(len(chain.rows)):
        row_start = (chain.rows[node] + shift) % len(sums) * stride
        slot_start = node % slots * slot_size

        # ended[n, k, t] = max over edges (p, n) of γ[p, k, t - L] + edge + gain * mean(salience[row, t - L..t])
        for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
            origin = chain.origins[edge]
            origin_slot = slots if origin == START else origin % slots
            edge_score = splat(chain.edge_scores[edge])
            is_first_edge = edge == chain.first_edge[node]
            for k in range(rates):
                length = chain.lengths[node, k]
                stretch = splat(chain.stretches[node, k])
                gain = splat(chain.gains[node, k])
                target = slot_start + k * stride
                source = origin_slot * slot_size + k * stride - length
                t = 0
                while is_first_edge and t < min(length, boundaries):  # too early for the node to have ended
                    store(gamma, target + t, splat(FLOOR))
                    t += LANES
                t = length
                while t < boundaries:
                    total = subtract_wrapping(load(sums, row_start + t), load(sums, row_start + t - length))
                    earned = multiply_high(multiply_wrapping(total, stretch), gain)
                    entered = add_saturating(load(gamma, source + t), edge_score)
                    ended = add_saturating(entered, earned)
                    if not is_first_edge:
                        ended = maximum(ended, load(gamma, target + t))
                    store(gamma, target + t, ended)
                    t = (t + LANES) & -LANES  # after the first vector, stores are aligned

        # γ[n, k, t] = max over k' of ended[n, k', t] - cost of moving from k' to k
        for step in range(len(chain.move_costs)):
            _move_one_rate(gamma, slot_start, rates, boundaries, chain.move_costs[step])

        if chain.final_scores[node] > FLOOR:  # a path may end in this node
            _raise_to_endings(best, gamma, slot_start, rates, boundaries, chain.final_scores[node])


@_step
def _move_one_rate(gamma: NDArray, slot_start: int, rates: int, boundaries: int, cost: int) -> None:
    """Let paths change to a neighbouring rate: raise each rate's scores to those of the two beside it, less ``cost``.

    This changes one slot of γ in place. ``slot_start`` is that slot's index in the flattened table.
    """
    stride = gamma.shape[1]
    last_rate_start = slot_start + (rates - 1) * stride
    penalty = splat(-cost)
    for t in range(0, boundaries, LANES):
        index = slot_start + t
        below = splat(FLOOR)
        here = load(gamma, index)
        while index < last_rate_start:
            above = load(gamma, index + stride)
            moved = add_saturating(maximum(below, above), penalty)
            store(gamma, index, maximum(here, moved))
            below = here
            here = above
            index += stride
        store(gamma, index, maximum(here, add_saturating(below, penalty)))


@_step
def _raise_to_endings(
    best: NDArray, gamma: NDArray, slot_start: int, rates: int, boundaries: int, final_score: int
) -> None:
    """Raise the ``[stride]`` scores ``best`` to those of the paths that end in one node, at any rate.

    ``slot_start`` is the index of the node's slot in the flattened γ, and ``final_score`` is what ending there earns.
    """
    stride = gamma.shape[1]
    for t in range(0, boundaries, LANES):
        of_any_rate = splat(FLOOR)
        for k in range(rates):
            of_any_rate = maximum(of_any_rate, load(gamma, slot_start + k * stride + t))
        finished = add_saturating(of_any_rate, splat(final_score))
        store(best, t, maximum(load(best, t), finished))


@kernel()
def _fewest_slots(chain: Chain) -> int:
    """Count the slots of γ that the recursion needs: ``chain.reach_back + 1``, which a kernel cannot ask for."""
    reach_back = 0
    for node in range(len(chain.rows)):
        for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
            if chain.origins[edge] != START:
                reach_back = max(reach_back, node - chain.origins[edge])
    return reach_back + 1


@kernel()
def _empty_gamma(chain: Chain, slots: int, stride: int) -> NDArray:
    """Make room for γ as ``[(slots + 1) * rates, stride]``, and fill its last slot with the start scores."""
    rates = len(chain.start_scores)
    gamma = aligned_table((slots + 1) * rates, stride)
    for k in range(rates):
        gamma[slots * rates + k] = chain.start_scores[k]
    return gamma


@kernel()
def scan(sums: NDArray, frames: int, chain: Chain, shifts: NDArray) -> tuple[NDArray, NDArray]:
    """Find the best score that ends at each boundary of some windows, at any of the shifts.

    Only the latest few nodes of γ are kept, so that they stay in the cache.

    Args:
        sums: ``[windows, rows, stride]``, from ``gather_sums``.
        frames: The frames in every window.
        chain: The chain to run.
        shifts: The shifts to try.

    Returns:
        The scores, and the index in ``shifts`` of the first shift that reaches each. Both are ``[windows, stride]``.
    """
    windows, _, stride = sums.shape
    gamma = _empty_gamma(chain, _fewest_slots(chain), stride)
    scores = np.empty(stride, np.int16)
    best_scores = np.full((windows, stride), FLOOR, np.int16)
    best_shifts = np.zeros((windows, stride), np.int16)
    for window in range(windows):
        for shift_index, shift in enumerate(shifts):
            scores[:] = FLOOR
            _forward(sums[window], gamma, chain, shift, frames + 1, scores)
            for t in range(0, frames + 1, LANES):
                index = window * stride + t
                old_record = load(best_scores, index)
                record = maximum(load(scores, t), old_record)
                # This is 1 where the record is new, else 0. Indices only grow, so the newest record's is the largest.
                is_new = minimum(subtract_saturating(record, old_record), splat(1))
                index_if_new = multiply_wrapping(is_new, splat(shift_index))
                store(best_shifts, index, maximum(load(best_shifts, index), index_if_new))
                store(best_scores, index, record)
    return best_scores, best_shifts


@kernel()
def scan_spots(sums: NDArray, windows: NDArray, earliest: int, latest: int, chain: Chain, shift_count: int) -> NDArray:
    """Find the best path in each of many short windows, of those that end from ``earliest`` to ``latest``.

    Args:
        sums: ``[rows, boundaries]``, from ``running_sums``.
        windows: ``[4, spots]``, with a column for each window. The rows are its first frame, its lowest shift, and the
            two frames between which it has salience: the ``firsts``, ``shifts``, ``lows`` and ``highs`` of
            ``gather_sums``.
        earliest: The first boundary at which a path may end, counted from a window's start.
        latest: The last such boundary.
        chain: The chain to run.
        shift_count: How many shifts to try, from each window's own upward.

    Returns:
        ``[3, spots]``. Each best score, its end within the window, and how far its shift is above the window's.
    """
    spots = windows.shape[1]
    found = np.empty((3, spots), np.int64)
    for spot in range(spots):
        one = slice(spot, spot + 1)
        window_sums = gather_sums(sums, windows[0, one], latest, windows[1, one], windows[2, one], windows[3, one])
        scores, shifts = scan(window_sums, latest, chain, np.arange(shift_count))
        end = earliest + scores[0, earliest : latest + 1].argmax()
        found[0, spot] = scores[0, end]
        found[1, spot] = end
        found[2, spot] = shifts[0, end]
    return found


@kernel()
def best_score(salience: NDArray, earliest_end: int, chain: Chain, shifts: NDArray) -> int:
    """Find the best score of a path through ``[frames, rows]`` salience that ends at ``earliest_end`` or later.

    It is the score of ``best_path``, or NO_PATH. This is quicker, because without the path the recursion needs only the
    latest nodes, which stay in the cache.
    """
    boundaries = len(salience) + 1
    sums = sums_of_rows(salience, chain.rows, shifts)
    stride = sums.shape[1]
    gamma = _empty_gamma(chain, _fewest_slots(chain), stride)
    scores = np.full(stride, FLOOR, np.int16)
    for shift in shifts:
        _forward(sums, gamma, chain, shift, boundaries, scores)
    return max(NO_PATH, scores[earliest_end:boundaries].max())


@kernel()
def best_path(salience: NDArray, earliest_end: int, chain: Chain, shifts: NDArray) -> tuple[int, int, NDArray]:
    """Find the best path through a short window of salience, of those that end at ``earliest_end`` or later.

    A scan keeps no back pointers. This runs the recursion again, keeping every node, and redoes the path's choices.

    Args:
        salience: ``[frames, rows]`` uint8.
        earliest_end: The first boundary at which the path may end.
        chain: The chain to run.
        shifts: The shifts to try.

    Returns:
        The path's score, its shift, and ``[steps, 3]`` with each step's node, start and end. If no path fits, the score
        is NO_PATH and there are no steps.
    """
    boundaries = len(salience) + 1
    sums = sums_of_rows(salience, chain.rows, shifts)
    stride = sums.shape[1]
    gamma = _empty_gamma(chain, len(chain.rows), stride)
    scores = np.empty(stride, np.int16)
    best = NO_PATH
    best_shift = 0
    path = np.zeros((0, 3), np.int64)
    for shift in shifts:
        scores[:] = FLOOR
        _forward(sums, gamma, chain, shift, boundaries, scores)
        end = earliest_end + int(scores[earliest_end:boundaries].argmax())
        if scores[end] > best:
            best = scores[end]
            best_shift = shift
            path = _trace(sums, gamma, chain, shift, end)
    return best, best_shift, path


@kernel()
def _trace(sums: NDArray, gamma: NDArray, chain: Chain, shift: int, end: int) -> NDArray:
    """Follow the best path back from the boundary ``end``, by redoing its choice of rate and edge at each node.

    ``gamma`` must have every node, as ``_forward`` left it for these ``sums`` and this ``shift``. The result is
    ``[steps, 3]``, with each step's node, start and end in playing order, as from ``definition.trace``.
    """
    nodes, rates = chain.lengths.shape
    farthest_move = len(chain.move_costs)
    move_totals = np.cumsum(chain.move_costs)
    path = np.empty((nodes, 3), np.int64)  # it is filled from its end
    first_step = nodes
    node, next_rate = _best_ending(gamma, chain, end)
    while node != START:
        row = (chain.rows[node] + shift) % len(sums)
        best = 4 * FLOOR
        best_rate = next_rate
        best_origin = START
        for k in range(max(0, next_rate - farthest_move), min(rates, next_rate + farthest_move + 1)):
            start = end - chain.lengths[node, k]
            if start < 0:
                continue
            total = (np.int64(sums[row, end]) - sums[row, start]) & 0xFFFF
            earned = total * chain.stretches[node, k] * chain.gains[node, k] >> 16
            move_cost = 0 if k == next_rate else move_totals[abs(k - next_rate) - 1]
            for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
                origin = chain.origins[edge]
                slot = nodes if origin == START else origin
                score = gamma[slot * rates + k, start] + chain.edge_scores[edge] + earned - move_cost
                if score > best:
                    best = score
                    best_rate = k
                    best_origin = origin
        start = max(0, end - chain.lengths[node, best_rate])
        first_step -= 1
        path[first_step] = node, start, end
        node = best_origin
        next_rate = best_rate
        end = start
    return path[first_step:]


@kernel()
def _best_ending(gamma: NDArray, chain: Chain, end: int) -> tuple[int, int]:
    """Find the final node and the rate of the best path to ``end``. The first of equals wins."""
    nodes, rates = chain.lengths.shape
    best = 2 * FLOOR
    best_node = 0
    best_rate = 0
    for node in range(nodes):
        if chain.final_scores[node] == FLOOR:
            continue
        for k in range(rates):
            score = gamma[node * rates + k, end] + chain.final_scores[node]
            if score > best:
                best = score
                best_node = node
                best_rate = k
    return best_node, best_rate
