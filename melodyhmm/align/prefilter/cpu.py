"""``definition.forward`` in vectors of 64 bytes along time, a block of frames at a time."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.prefilter.templates import GAIN_SHIFT, RECIPROCALS, SPANS, Templates
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import (
    BYTE_LANES,
    LANES,
    add_bytes,
    bitwise_and,
    greater_bytes,
    lesser_bytes,
    load,
    multiply_bytes,
    multiply_high,
    splat,
    splat_like,
    store,
    store_low_bytes,
    subtract_bytes,
    subtract_wrapping,
)

_BLOCK = 1280  # frames whose scores fit in a core's level 1 cache, and whose levels in its level 2
_WIDEST = int(SPANS[-1])
# These allocate nothing, so references to their arrays need not be counted.
_step = kernel(error_model="numpy", _nrt=False)


@kernel()
def _aligned(size: int) -> NDArray:
    memory = np.zeros(size + BYTE_LANES, np.uint8)
    return memory[-np.int64(memory.ctypes.data) & (BYTE_LANES - 1) :][:size]


@kernel()
def scan(sums: NDArray, templates: Templates, longest: int) -> tuple[NDArray, NDArray]:
    """``sums`` are the ``[rows, frames + 1]`` running sums of the salience, which may wrap."""
    rows, frames = len(sums), sums.shape[1] - 1
    count, rates = templates.start_scores.shape
    kept = 1 if templates.free else rates  # rows of γ
    # Time is counted in a block's own frames, of which the first `before` lead up to those that it reports.
    before = (longest // BYTE_LANES + 2) * BYTE_LANES
    block = max(_BLOCK, 2 * before)
    stride = ((before + block) // BYTE_LANES | 1) * BYTE_LANES
    scores = np.zeros((count, (frames // block + 1) * block), np.uint8)
    shifts = np.zeros_like(scores)
    levels, gamma = _aligned(len(SPANS) * rows * stride), _aligned(2 * rates * stride)
    window, used = np.zeros(_WIDEST + stride, np.int16), np.unique(templates.spans)
    for first in range(0, frames + 1, block):
        _fill_levels(sums, first - before, used, window, levels.reshape(len(SPANS), rows, stride))
        last = before + min(block, frames + 1 - first)
        for template in range(count):
            best, which = scores[template, first:], shifts[template, first:]
            for shift in range(rows):
                final = _run_template(levels, gamma, templates, template, shift, rows, stride, before, last)
                _keep_best(gamma[final + before :], kept, stride, last - before, shift, best, which)
    return scores[:, : frames + 1], shifts[:, : frames + 1]


@kernel()
def _fill_levels(sums: NDArray, origin: int, used: NDArray, window: NDArray, levels: NDArray) -> None:
    """``levels[span, row, t]`` is of the frames before frame ``origin + t``. ``window`` is room for one row's sums."""
    first, (_, rows, stride) = origin - _WIDEST, levels.shape
    low, high = max(0, -first), min(len(window), sums.shape[1] - first)
    for row in range(rows):
        near = sums[row, first + low : first + high]
        if len(near) < len(window):
            window[:low] = 0
            for t in range(len(near)):
                window[low + t] = near[t]
            near = window
        for span in used:
            at, back, by = (span * rows + row) * stride, _WIDEST - SPANS[span], splat(RECIPROCALS[span])
            for t in range(0, stride, LANES):
                total = subtract_wrapping(load(near, _WIDEST + t), load(near, back + t))
                store_low_bytes(levels, at + t, bitwise_and(multiply_high(total, by), splat(15)))


@_step
def _run_template(
    levels: NDArray,
    gamma: NDArray,
    templates: Templates,
    template: int,
    shift: int,
    rows: int,
    stride: int,
    first: int,
    last: int,
) -> int:
    """One template at one shift, for the ends ``first..last``. Gives where in ``gamma`` its last node's scores are."""
    first_node, node_rows, lengths, spans, gains, start_scores, move_costs, bars, free = templates
    rates, nodes = lengths.shape[1], range(first_node[template], first_node[template + 1])
    for node in nodes:
        first -= lengths[node, rates - 1]
    source, target, cost, kept = 0, rates * stride, splat_like(move_costs[template], gamma), 1 if free else rates
    for k in range(kept):
        start = splat_like(start_scores[template, k], gamma)
        for t in range(k * stride + (first & -BYTE_LANES), k * stride + last, BYTE_LANES):
            store(gamma, t, start)
    for node in nodes:
        first += lengths[node, rates - 1]
        row, t = (node_rows[node] + shift) % rows * stride, first & -BYTE_LANES
        while t < last and free:
            best = splat_like(0, gamma)
            for k in range(rates):
                level = load(levels, spans[node, k] * rows * stride + row + t)
                earned = multiply_bytes(level, splat(gains[node, k]), GAIN_SHIFT)
                best = greater_bytes(best, add_bytes(load(gamma, source + t - lengths[node, k]), earned))
            store(gamma, target + t, best)
            t += BYTE_LANES
        while t < last:
            level = load(levels, spans[node, 0] * rows * stride + row + t)
            earned = multiply_bytes(level, splat(gains[node, 0]), GAIN_SHIFT)
            below, here = splat_like(0, gamma), add_bytes(load(gamma, source + t - lengths[node, 0]), earned)
            for k in range(1, rates):
                level = load(levels, spans[node, k] * rows * stride + row + t)
                earned = multiply_bytes(level, splat(gains[node, k]), GAIN_SHIFT)
                above = add_bytes(load(gamma, source + k * stride + t - lengths[node, k]), earned)
                moved = subtract_bytes(greater_bytes(below, above), cost)
                store(gamma, target + (k - 1) * stride + t, greater_bytes(here, moved))
                below, here = here, above
            store(gamma, target + (rates - 1) * stride + t, greater_bytes(here, subtract_bytes(below, cost)))
            t += BYTE_LANES
        for k in range(kept if bars[node] else 0):
            for t in range(k * stride + (first & -BYTE_LANES), k * stride + last, BYTE_LANES):
                played = subtract_bytes(load(gamma, target + t), splat_like(bars[node], gamma))
                store(gamma, target + t, greater_bytes(played, load(gamma, source + t)))
        source, target = target, source
    return source


@_step
def _keep_best(gamma: NDArray, rates: int, stride: int, count: int, shift: int, best: NDArray, which: NDArray) -> None:
    one, index = splat_like(1, gamma), splat(shift)
    for t in range(0, count, BYTE_LANES):
        score, record = load(gamma, t), load(best, t)
        for k in range(1, rates):
            score = greater_bytes(score, load(gamma, k * stride + t))
        # Shifts only grow, so the newest record's is the largest.
        beats = lesser_bytes(subtract_bytes(score, record), one)
        store(which, t, greater_bytes(load(which, t), multiply_bytes(beats, index, 0)))
        store(best, t, greater_bytes(score, record))


@kernel()
def coarse_sums(sums: NDArray, pooled: int) -> NDArray:
    coarse, share = np.zeros((len(sums) // 2, (sums.shape[1] - 1) // pooled + 1), np.int16), 256 // pooled + 1
    for row, out in enumerate(coarse):
        lower, upper, total = sums[2 * row, ::pooled], sums[2 * row + 1, ::pooled], 0
        for t in range(len(out) - 1):
            total += int(max(np.int16(lower[t + 1] - lower[t]), np.int16(upper[t + 1] - upper[t]))) * share >> 8
            out[t + 1] = total
    return coarse
