"""``chain.scan`` in 16-bit vectors along time, and the trace of a best path, for the CPU."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from melodyhmm.semimarkov.chain import FLOOR, START, Chain
from melodyhmm.semimarkov.simd import (
    LANES,
    add_saturating,
    load,
    maximum,
    multiply_high,
    multiply_wrapping,
    splat,
    store,
    subtract_wrapping,
)


@njit(cache=True, nogil=True)
def _stride(boundaries: int) -> int:
    """Room for a vector that starts at the last boundary. An odd number of vectors keeps rows in different cache sets."""
    return ((boundaries + LANES - 1) // LANES + 1 | 1) * LANES


@njit(cache=True, nogil=True)
def _aligned(rows: int, stride: int) -> NDArray:
    memory = np.empty(rows * stride + LANES, np.int16)
    skip = (-np.int64(memory.ctypes.data) & (2 * LANES - 1)) // 2
    return memory[skip : skip + rows * stride].reshape(rows, stride)


@njit(cache=True, nogil=True)
def prefix_sums(evidence: NDArray) -> NDArray:
    """``[frames, rows]`` uint8 evidence to ``[rows, stride]`` sums, which may wrap: only differences are used."""
    frames, rows = evidence.shape
    sums = _aligned(rows, _stride(frames + 1))
    for row in range(rows):
        total, out = 0, sums[row]
        out[0] = 0
        for t in range(frames):
            total += evidence[t, row]
            out[t + 1] = total
        out[frames + 1 :] = total
    return sums


@njit(cache=True, nogil=True, inline="always")
def _advance(sums: NDArray, gamma: NDArray, chain: Chain, node: int, shift: int, slots: int, boundaries: int) -> int:
    """Fill the node's rows of ``gamma``, and return the index of the first. Slot ``slots`` holds the start scores."""
    rates, stride = chain.lengths.shape[1], gamma.shape[1]
    own = (chain.rows[node] + shift) % len(sums) * stride
    first = node % slots * rates * stride
    for k in range(rates):
        length, out = chain.lengths[node, k], first + k * stride
        stretch, gain = splat(chain.stretches[node, k]), splat(chain.gains[node, k])
        for t in range(0, min(length, boundaries), LANES):
            store(gamma, out + t, splat(FLOOR))
        for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
            origin, bonus = chain.origins[edge], splat(chain.edge_scores[edge])
            before = ((slots if origin == START else origin % slots) * rates + k) * stride - length
            others = edge > chain.first_edge[node]
            t = length
            while t < boundaries:
                total = subtract_wrapping(load(sums, own + t), load(sums, own + t - length))
                earned = multiply_high(multiply_wrapping(total, stretch), gain)
                ended = add_saturating(add_saturating(load(gamma, before + t), bonus), earned)
                store(gamma, out + t, maximum(ended, load(gamma, out + t)) if others else ended)
                t = (t + LANES) & -LANES  # after the first vector, stores are aligned
    for cost in chain.move_costs:
        penalty = splat(-cost)
        for t in range(first, first + boundaries, LANES):
            below, here = splat(FLOOR), load(gamma, t)
            for at in range(t, t + (rates - 1) * stride, stride):
                above = load(gamma, at + stride)
                store(gamma, at, maximum(here, add_saturating(maximum(below, above), penalty)))
                below, here = here, above
            store(gamma, t + (rates - 1) * stride, maximum(here, add_saturating(below, penalty)))
    return first


@njit(cache=True, nogil=True)
def _run(sums: NDArray, gamma: NDArray, chain: Chain, shift: int, boundaries: int, best: NDArray) -> None:
    """One shift's recursion. Raises ``best`` (``[stride]``) to the score of each ending."""
    rates, stride = chain.lengths.shape[1], gamma.shape[1]
    for node in range(len(chain.rows)):
        first = _advance(sums, gamma, chain, node, shift, len(gamma) // rates - 1, boundaries)
        if chain.final_scores[node] > FLOOR:
            bonus = splat(chain.final_scores[node])
            for t in range(0, boundaries, LANES):
                top = splat(FLOOR)
                for k in range(rates):
                    top = maximum(top, load(gamma, first + k * stride + t))
                store(best, t, maximum(load(best, t), add_saturating(top, bonus)))


@njit(cache=True, nogil=True)
def _workspace(chain: Chain, slots: int, stride: int) -> NDArray:
    rates = len(chain.start_scores)
    gamma = _aligned((slots + 1) * rates, stride)
    for k in range(rates):
        gamma[slots * rates + k] = chain.start_scores[k]
    return gamma


@njit(cache=True, nogil=True)
def scan(sums: NDArray, frames: int, chain: Chain, reach_back: int, shifts: NDArray) -> tuple[NDArray, NDArray]:
    """``chain.scan`` for one sequence. Only the last few nodes are kept, to stay in the cache."""
    gamma = _workspace(chain, reach_back + 1, sums.shape[1])
    best, which = np.full(frames + 1, FLOOR, np.int16), np.zeros(frames + 1, np.int16)
    scores = np.empty(sums.shape[1], np.int16)
    for index, shift in enumerate(shifts):
        scores[:] = FLOOR
        _run(sums, gamma, chain, shift, frames + 1, scores)
        for t in range(frames + 1):
            which[t] = np.int16(index) if scores[t] > best[t] else which[t]
            best[t] = max(scores[t], best[t])
    return best, which


@njit(cache=True, nogil=True)
def trace(sums: NDArray, frames: int, chain: Chain, shift: int) -> NDArray:
    """The best path that ends at boundary ``frames``: rows of node, rate, start and end, in order.

    The scan keeps no back pointers. This runs it again on one shift, keeping every node, and redoes the path's choices.
    """
    nodes, rates = chain.lengths.shape
    gamma = _workspace(chain, nodes, sums.shape[1])
    _run(sums, gamma, chain, shift, frames + 1, np.zeros(sums.shape[1], np.int16))
    node, rate, best = 0, 0, 2 * FLOOR
    for n in np.nonzero(chain.final_scores > FLOOR)[0]:
        for k in range(rates):
            if gamma[n * rates + k, frames] + chain.final_scores[n] > best:
                node, rate, best = n, k, gamma[n * rates + k, frames] + chain.final_scores[n]
    path, count, end = np.empty((nodes, 4), np.int64), 0, frames
    while node != START:
        own = sums[(chain.rows[node] + shift) % len(sums)]
        best, best_rate, best_origin = 4 * FLOOR, rate, START
        for k in range(max(0, rate - len(chain.move_costs)), min(rates, rate + len(chain.move_costs) + 1)):
            start = end - chain.lengths[node, k]
            if start < 0:
                continue
            total = (np.int64(own[end]) - own[start]) & 0xFFFF
            earned = total * chain.stretches[node, k] * chain.gains[node, k] >> 16
            earned -= chain.move_costs[: abs(k - rate)].sum()
            for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
                origin = chain.origins[edge]
                score = gamma[(nodes if origin == START else origin) * rates + k, start] + chain.edge_scores[edge] + earned
                if score > best:
                    best, best_rate, best_origin = score, k, origin
        start = max(0, end - chain.lengths[node, best_rate])
        path[count] = node, best_rate, start, end
        node, rate, end, count = best_origin, best_rate, start, count + 1
    return path[:count][::-1]
