"""Run the prefilter's recursion of ``definition`` on the CPU, in vectors of 64 bytes along time.

A *template* is a melody as a chain of *nodes*, one for each note, and a *rate* is one of the tempos that are tried. A
*level* is the mean salience of one *row* of pitch over a *span* of frames, and a *shift* transposes a template by so
many rows. γ is the best score of a path that has played up to a node, at a rate, by a time.

The frames are taken a block at a time, and times are counted within the block. Its first ``lead_in`` frames only lead
up to those that it reports. The levels are a flattened ``[spans, rows, stride]`` table. γ is a flattened
``[2, rates, stride]`` table, whose two halves take turns to hold the node before and the node that is being computed.

With the torch definition in its place, a whole search of an indexed collection takes about five times as long.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.prefilter.templates import FULL_LEVEL, GAIN_SHIFT, RECIPROCALS, SPANS, WIDEST_SPAN, Templates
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

_BLOCK_FRAMES = 1280  # so many frames' scores fit in a core's level 1 cache, and their levels in its level 2
# The steps of the recursion allocate nothing, so references to their arrays need not be counted.
_step = kernel(error_model="numpy", _nrt=False)


@kernel()
def scan(sums: NDArray, templates: Templates, longest: int) -> tuple[NDArray, NDArray]:
    """Find each template's best score that ends at each boundary between frames, at any shift, for ``scanner.scan``.

    Args:
        sums: ``[rows, frames + 1]`` int16 running sums of salience.
        templates: The melodies.
        longest: The most frames that a path can span, which is ``templates.longest``.

    Returns:
        The scores, and the first shift that reaches each. Both are ``[templates, frames + 1]`` uint8.
    """
    rows, boundaries = sums.shape
    template_count, rates = templates.start_scores.shape
    kept_rates = 1 if templates.free else rates
    lead_in = (longest // BYTE_LANES + 2) * BYTE_LANES
    block = max(_BLOCK_FRAMES, 2 * lead_in)
    # An odd number of vectors keeps the rows in different sets of the cache.
    stride = ((lead_in + block) // BYTE_LANES | 1) * BYTE_LANES

    blocks = (boundaries - 1) // block + 1
    scores = np.zeros((template_count, blocks * block), np.uint8)
    shifts = np.zeros_like(scores)
    levels = _aligned_zeros(len(SPANS) * rows * stride)
    gamma = _aligned_zeros(2 * rates * stride)
    padded_sums = np.zeros(WIDEST_SPAN + stride, np.int16)
    used_spans = np.unique(templates.spans)
    for first in range(0, boundaries, block):
        reported = min(block, boundaries - first)
        _fill_levels(levels.reshape(len(SPANS), rows, stride), sums, first - lead_in, used_spans, padded_sums)
        for template in range(template_count):
            best_scores = scores[template, first:]
            best_shifts = shifts[template, first:]
            for shift in range(rows):
                final = _forward(levels, gamma, templates, template, shift, rows, stride, lead_in, lead_in + reported)
                _keep_best(best_scores, best_shifts, gamma[final + lead_in :], kept_rates, stride, reported, shift)
    return scores[:, :boundaries], shifts[:, :boundaries]


@kernel()
def _aligned_zeros(size: int) -> NDArray:
    """Allocate ``size`` bytes of zero, at an address that is a multiple of a vector's size."""
    memory = np.zeros(size + BYTE_LANES, np.uint8)
    first = -np.int64(memory.ctypes.data) & (BYTE_LANES - 1)
    return memory[first : first + size]


@kernel()
def _fill_levels(levels: NDArray, sums: NDArray, origin: int, used_spans: NDArray, padded_sums: NDArray) -> None:
    """Set ``levels[span, row, t]`` to the level that ends at boundary ``origin + t``, for each span that is used.

    ``padded_sums`` is room for one row of the block's sums, for a block that reaches beyond either end of them.
    """
    _, rows, stride = levels.shape
    first = origin - WIDEST_SPAN
    low = max(0, -first)
    high = min(len(padded_sums), sums.shape[1] - first)
    for row in range(rows):
        row_sums = sums[row, first + low : first + high]
        if len(row_sums) < len(padded_sums):
            padded_sums[:low] = 0
            for t in range(len(row_sums)):
                padded_sums[low + t] = row_sums[t]
            row_sums = padded_sums
        for span in used_spans:
            target = (span * rows + row) * stride
            span_start = WIDEST_SPAN - SPANS[span]
            reciprocal = splat(RECIPROCALS[span])
            for t in range(0, stride, LANES):
                total = subtract_wrapping(load(row_sums, WIDEST_SPAN + t), load(row_sums, span_start + t))
                # Beyond the end of the sums the totals mean nothing, but their products must still fit in a byte.
                level = bitwise_and(multiply_high(total, reciprocal), splat(FULL_LEVEL))
                store_low_bytes(levels, target + t, level)


@_step
def _forward(
    levels: NDArray,
    gamma: NDArray,
    templates: Templates,
    template: int,
    shift: int,
    rows: int,
    stride: int,
    first_end: int,
    last_end: int,
) -> int:
    """Run the recursion for one template at one shift, within one block.

    Args:
        levels: The block's flattened ``[spans, rows, stride]`` levels.
        gamma: The flattened ``[2, rates, stride]`` table of scores, which is overwritten.
        templates: All the templates.
        template: The number of the one to run.
        shift: The rows by which it is transposed.
        rows: The number of rows of salience.
        stride: The length of a row in both tables.
        first_end, last_end: Only the paths that end from ``first_end`` up to ``last_end`` are scored.

    Returns:
        The index in ``gamma`` of the half that holds the last node's scores.
    """
    lengths = templates.lengths
    spans = templates.spans
    gains = templates.gains
    rates = lengths.shape[1]
    kept_rates = 1 if templates.free else rates
    nodes = range(templates.first_node[template], templates.first_node[template + 1])
    move_cost = splat_like(templates.move_costs[template], gamma)
    span_size = rows * stride

    # A node's scores matter only from the time at which the rest of the template, at its slowest, reaches `first_end`.
    needed_from = first_end
    for node in nodes:
        needed_from -= lengths[node, rates - 1]
    source = 0
    target = rates * stride
    for k in range(kept_rates):
        start_score = splat_like(templates.start_scores[template, k], gamma)
        for t in range(k * stride + (needed_from & -BYTE_LANES), k * stride + last_end, BYTE_LANES):
            store(gamma, t, start_score)

    for node in nodes:
        needed_from += lengths[node, rates - 1]
        first_time = needed_from & -BYTE_LANES  # rounded down to a whole vector
        row_start = (templates.rows[node] + shift) % rows * stride
        # Only one of the next two loops runs. As the branches of an `if`, they compile to code that is a tenth slower.
        t = first_time

        # In a free template, γ[n, t] = max over k of ended[n, k, t]
        while t < last_end and templates.free:
            best = splat_like(0, gamma)
            for k in range(rates):
                entered = load(gamma, source + t - lengths[node, k])
                level = load(levels, spans[node, k] * span_size + row_start + t)
                best = greater_bytes(best, _ended(entered, level, gains[node, k]))
            store(gamma, target + t, best)
            t += BYTE_LANES

        # γ[n, k, t] = max of ended[n, k, t] and ended[n, k ± 1, t] - move cost. A rate is stored as soon as the one
        # above it is known.
        while t < last_end:
            entered = load(gamma, source + t - lengths[node, 0])
            level = load(levels, spans[node, 0] * span_size + row_start + t)
            below = splat_like(0, gamma)
            here = _ended(entered, level, gains[node, 0])
            for k in range(1, rates):
                entered = load(gamma, source + k * stride + t - lengths[node, k])
                level = load(levels, spans[node, k] * span_size + row_start + t)
                above = _ended(entered, level, gains[node, k])
                moved = subtract_bytes(greater_bytes(below, above), move_cost)
                store(gamma, target + (k - 1) * stride + t, greater_bytes(here, moved))
                below = here
                here = above
            moved = subtract_bytes(below, move_cost)
            store(gamma, target + (rates - 1) * stride + t, greater_bytes(here, moved))
            t += BYTE_LANES

        if templates.bars[node]:
            # An optional node is either played, for γ[n] less a cost that is its bar, or skipped, for γ[n - 1].
            bar = splat_like(templates.bars[node], gamma)
            for k in range(kept_rates):
                for t in range(k * stride + first_time, k * stride + last_end, BYTE_LANES):
                    played = subtract_bytes(load(gamma, target + t), bar)
                    store(gamma, target + t, greater_bytes(played, load(gamma, source + t)))
        source, target = target, source
    return source


@kernel(inline="always")
def _ended(entered: Any, level: Any, gain: int) -> Any:
    """Add what a node earns from a vector of levels to the vector of scores with which it is entered."""
    return add_bytes(entered, multiply_bytes(level, splat(gain), GAIN_SHIFT))


@_step
def _keep_best(
    best_scores: NDArray, best_shifts: NDArray, gamma: NDArray, rates: int, stride: int, times: int, shift: int
) -> None:
    """Update a template's best scores so far, and their shifts, with the scores of one more shift.

    Args:
        best_scores, best_shifts: The records from the block's first reported time on, which are changed in place.
        gamma: The last node's scores from the same time on, with a row of ``stride`` for each rate.
        rates: How many of those rows to take the best of.
        stride: The distance from one row to the next.
        times: How many times to update. It is rounded up to a whole vector.
        shift: The shift that ``gamma`` is for. It must be greater than those before.
    """
    one = splat_like(1, gamma)
    for t in range(0, times, BYTE_LANES):
        score = load(gamma, t)
        for k in range(1, rates):
            score = greater_bytes(score, load(gamma, k * stride + t))
        record = load(best_scores, t)
        # This is 1 where the record is beaten, else 0. Shifts only grow, so the newest record's is the largest.
        is_new = lesser_bytes(subtract_bytes(score, record), one)
        shift_if_new = multiply_bytes(is_new, splat(shift), 0)
        store(best_shifts, t, greater_bytes(load(best_shifts, t), shift_if_new))
        store(best_scores, t, greater_bytes(score, record))
