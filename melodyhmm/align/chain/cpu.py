"""``definition.forward`` in 16-bit vectors along time, and the trace of a best path, for the CPU."""

import numpy as np
from numpy.typing import NDArray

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


@kernel()
def _stride(boundaries: int) -> int:
    """Room for a vector from the last boundary on. An odd number of vectors keeps rows in different cache sets."""
    return ((boundaries + LANES - 1) // LANES + 1 | 1) * LANES


@kernel()
def _aligned(rows: int, stride: int) -> NDArray:
    memory = np.empty(rows * stride + LANES, np.int16)
    skip = (-np.int64(memory.ctypes.data) & (2 * LANES - 1)) // 2
    return memory[skip : skip + rows * stride].reshape(rows, stride)


@kernel()
def prefix_sums(salience: NDArray, wanted: NDArray) -> NDArray:
    """``[batch, frames, rows]`` uint8 salience to ``[batch, rows, stride]`` sums.

    They may wrap, since only differences are used. Only the rows marked in ``wanted`` are filled in.
    """
    batch, frames, rows = salience.shape
    sums = _aligned(batch * rows, _stride(frames + 1)).reshape(batch, rows, -1)
    for window in range(batch):
        for row in np.nonzero(wanted)[0]:
            total, out, column = 0, sums[window, row], salience[window, :, row]
            out[0] = 0
            for t in range(frames):
                total += column[t]
                out[t + 1] = total
            out[frames + 1 :] = total
    return sums


@kernel()
def running_sums(salience: NDArray) -> NDArray:
    """``[frames, rows]`` salience to ``[rows, frames + 1]`` sums that may wrap."""
    sums = np.zeros((salience.shape[1], len(salience) + 1), np.int16)
    for first in range(0, len(salience), 1024):  # which stay in the cache for all rows
        for row in range(len(sums)):
            total, out, column = np.int64(sums[row, first]), sums[row, first + 1 :], salience[first : first + 1024, row]
            for t in range(len(column)):
                total += column[t]
                out[t] = total
    return sums


@kernel()
def gather_sums(sums: NDArray, firsts: NDArray, frames: int, shifts: NDArray, lows: NDArray, highs: NDArray) -> NDArray:
    """Windows of ``running_sums``, as ``prefix_sums`` gives them, with each one's rows moved down by its shift.

    Outside its frames from ``lows`` to ``highs``, a window has no salience.
    """
    rows, stride = len(sums), _stride(frames + 1)
    windows = _aligned(len(firsts) * rows, stride).reshape(len(firsts), rows, stride)
    for window, first in enumerate(firsts):
        for row in range(rows):
            out, source = windows[window, row], sums[(row + shifts[window]) % rows]
            if first >= lows[window] and first + stride <= highs[window] + 1:
                for t in range(0, stride, LANES):
                    store(out, t, load(source, first + t))
            else:
                for t in range(stride):
                    out[t] = source[min(max(first + t, lows[window]), highs[window])]
    return windows


@kernel(error_model="numpy")
def _run(sums: NDArray, gamma: NDArray, chain: Chain, shift: int, boundaries: int, best: NDArray) -> None:
    """One shift's recursion. Raises ``best`` (``[stride]``) to the score of each ending.

    ``gamma`` has a slot of ``rates`` rows for each recent node, used as a ring, and a last one with the start scores.
    """
    rows, lengths, stretches, gains, first_edge, origins, edge_scores, _, move_costs, final_scores = chain
    rates, stride = lengths.shape[1], gamma.shape[1]
    slots, slot_size, floor = len(gamma) // rates - 1, rates * stride, splat(FLOOR)
    for node in range(len(rows)):
        row_start, first = (rows[node] + shift) % len(sums) * stride, node % slots * slot_size
        for edge in range(first_edge[node], first_edge[node + 1]):
            source = (slots if origins[edge] == START else origins[edge] % slots) * slot_size
            bonus, is_first = splat(edge_scores[edge]), edge == first_edge[node]
            for k in range(rates):
                length, stretch, gain = lengths[node, k], splat(stretches[node, k]), splat(gains[node, k])
                out, before = first + k * stride, source + k * stride - length
                t = 0
                while is_first and t < min(length, boundaries):
                    store(gamma, out + t, floor)
                    t += LANES
                t = length
                while t < boundaries:
                    total = subtract_wrapping(load(sums, row_start + t), load(sums, row_start + t - length))
                    earned = multiply_high(multiply_wrapping(total, stretch), gain)
                    ended = add_saturating(add_saturating(load(gamma, before + t), bonus), earned)
                    store(gamma, out + t, ended if is_first else maximum(ended, load(gamma, out + t)))
                    t = (t + LANES) & -LANES  # after the first vector, stores are aligned
        last = first + slot_size - stride
        for step in range(len(move_costs)):
            penalty = splat(-move_costs[step])
            for t in range(0, boundaries, LANES):
                below, here, at = floor, load(gamma, first + t), first + t
                while at < last:
                    above = load(gamma, at + stride)
                    store(gamma, at, maximum(here, add_saturating(maximum(below, above), penalty)))
                    below, here, at = here, above, at + stride
                store(gamma, at, maximum(here, add_saturating(below, penalty)))
        if final_scores[node] > FLOOR:
            for t in range(0, boundaries, LANES):
                top = floor
                for k in range(rates):
                    top = maximum(top, load(gamma, first + k * stride + t))
                store(best, t, maximum(load(best, t), add_saturating(top, splat(final_scores[node]))))


@kernel()
def _reach_back(chain: Chain) -> int:
    reach = 0
    for node in range(len(chain.rows)):
        for origin in chain.origins[chain.first_edge[node] : chain.first_edge[node + 1]]:
            reach = reach if origin == START else max(reach, node - origin)
    return reach


@kernel()
def _workspace(chain: Chain, slots: int, stride: int) -> NDArray:
    rates = len(chain.start_scores)
    gamma = _aligned((slots + 1) * rates, stride)
    for k in range(rates):
        gamma[slots * rates + k] = chain.start_scores[k]
    return gamma


@kernel()
def scan(sums: NDArray, frames: int, chain: Chain, shifts: NDArray) -> tuple[NDArray, NDArray]:
    """The best score at each boundary and its shift's index, ``[batch, stride]``. It keeps few nodes, for the cache."""
    batch, _, stride = sums.shape
    gamma, scores = _workspace(chain, _reach_back(chain) + 1, stride), np.empty(stride, np.int16)
    best, which = np.full((batch, stride), FLOOR, np.int16), np.zeros((batch, stride), np.int16)
    for window in range(batch):
        for index, shift in enumerate(shifts):
            scores[:] = FLOOR
            _run(sums[window], gamma, chain, shift, frames + 1, scores)
            for t in range(0, frames + 1, LANES):
                at = window * stride + t
                score, record = load(scores, t), load(best, at)
                # 1 where the score is a new record, else 0. Indices only grow, so the newest record's is the largest.
                beats = minimum(subtract_saturating(maximum(score, record), record), splat(1))
                store(which, at, maximum(load(which, at), multiply_wrapping(beats, splat(index))))
                store(best, at, maximum(score, record))
    return best, which


@kernel()
def scan_spots(sums: NDArray, windows: NDArray, earliest: int, later: int, chain: Chain, shifts: int) -> NDArray:
    """``windows`` has the rows of ``gather_sums``. Gives rows of the best score, its end, and its shift's index."""
    found = np.empty((3, windows.shape[1]), np.int64)
    for at in range(windows.shape[1]):
        one, frames = slice(at, at + 1), earliest + later
        near = gather_sums(sums, windows[0, one], frames, windows[1, one], windows[2, one], windows[3, one])
        scores, which = scan(near, frames, chain, np.arange(shifts))
        end = earliest + scores[0, earliest : frames + 1].argmax()
        found[0, at], found[1, at], found[2, at] = scores[0, end], end, which[0, end]
    return found


@kernel()
def _sums_for(salience: NDArray, chain: Chain, shifts: NDArray) -> NDArray:
    wanted = np.zeros(salience.shape[1], np.bool_)
    for shift in shifts:
        for row in chain.rows:
            wanted[(row + shift) % len(wanted)] = True
    return prefix_sums(np.ascontiguousarray(salience).reshape(1, *salience.shape), wanted)[0]


@kernel()
def best_score(salience: NDArray, earliest_end: int, chain: Chain, shifts: NDArray) -> int:
    """That of ``best_path``. Without a trace, the recursion needs only the latest nodes, which stay in the cache."""
    sums = _sums_for(salience, chain, shifts)
    gamma, scores = _workspace(chain, _reach_back(chain) + 1, sums.shape[1]), np.full(sums.shape[1], FLOOR, np.int16)
    for shift in shifts:
        _run(sums, gamma, chain, shift, len(salience) + 1, scores)
    return max(NO_PATH, scores[earliest_end : len(salience) + 1].max())


@kernel()
def best_path(salience: NDArray, earliest_end: int, chain: Chain, shifts: NDArray) -> tuple[int, int, NDArray]:
    """The score, shift and rows of node, start and end of the best path that ends at ``earliest_end`` or later.

    The scan keeps no back pointers. This runs it on a short window, keeping every node, and redoes the path's choices.
    """
    sums, boundaries = _sums_for(salience, chain, shifts), len(salience) + 1
    gamma, scores = _workspace(chain, len(chain.rows), sums.shape[1]), np.empty(sums.shape[1], np.int16)
    best, best_shift, path = NO_PATH, 0, np.zeros((0, 3), np.int64)
    for shift in shifts:
        scores[:] = FLOOR
        _run(sums, gamma, chain, shift, boundaries, scores)
        end = earliest_end + int(scores[earliest_end:boundaries].argmax())
        if scores[end] > best:
            best, best_shift, path = scores[end], shift, _trace(sums, gamma, chain, shift, end)
    return best, best_shift, path


@kernel()
def _trace(sums: NDArray, gamma: NDArray, chain: Chain, shift: int, end: int) -> NDArray:
    rows, lengths, stretches, gains, first_edge, origins, edge_scores, _, move_costs, final_scores = chain
    nodes, rates = lengths.shape
    node, rate, best = 0, 0, 2 * FLOOR
    for n in range(nodes):
        for k in range(rates if final_scores[n] > FLOOR else 0):
            if gamma[n * rates + k, end] + final_scores[n] > best:
                node, rate, best = n, k, gamma[n * rates + k, end] + final_scores[n]
    path, count, move_totals = np.empty((nodes, 3), np.int64), 0, np.cumsum(move_costs)
    while node != START:
        row, best, best_rate, best_origin = (rows[node] + shift) % len(sums), 4 * FLOOR, rate, START
        for k in range(max(0, rate - len(move_costs)), min(rates, rate + len(move_costs) + 1)):
            start = end - lengths[node, k]
            for edge in range(first_edge[node], first_edge[node + 1] if start >= 0 else 0):
                total = (np.int64(sums[row, end]) - sums[row, start]) & 0xFFFF
                slot = nodes if origins[edge] == START else origins[edge]
                entered = gamma[slot * rates + k, start] + edge_scores[edge]
                earned = total * stretches[node, k] * gains[node, k] >> 16
                score = entered + earned - (move_totals[abs(k - rate) - 1] if k != rate else 0)
                if score > best:
                    best, best_rate, best_origin = score, k, origins[edge]
        start, count = max(0, end - lengths[node, best_rate]), count + 1
        path[nodes - count] = node, start, end
        node, rate, end = best_origin, best_rate, start
    return path[nodes - count :]
