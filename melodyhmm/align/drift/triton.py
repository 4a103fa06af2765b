"""Run the drift recursion of ``definition`` on a CUDA device. Each launch advances one node along the reference.

The query is the *pattern*, whose notes are *nodes*, and the music is the *reference*, whose notes are *elements*. A
*cell* is a pair of the two. It holds the best path's score, its *offset* (the key), its *rate* (the log ratio of the
two sequences' times), its count of pairs, and its last *move* from an earlier cell.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.drift.sequences import BEGUN, QueryNotes, Tolerances

_BLOCK = 256  # elements that one program takes
_BEGUN = tl.constexpr(BEGUN)


@triton.jit(do_not_specialize=["node", "first_move", "end_move"])
def advance_kernel(
    # The cells, each [nodes, elements].
    scores: tl.tensor,
    offsets: tl.tensor,
    rates: tl.tensor,
    counts: tl.tensor,
    last_moves: tl.tensor,
    # The reference.
    values: tl.tensor,
    log_gaps: tl.tensor,
    skip_costs: tl.tensor,
    # The pattern's moves.
    origins: tl.tensor,
    strides: tl.tensor,
    pattern_gaps: tl.tensor,
    costs: tl.tensor,
    elements: tl.tensor,
    # The node, and the range of the moves that reach it.
    node: tl.tensor,
    first_move: tl.tensor,
    end_move: tl.tensor,
    value: tl.tensor,
    reward: tl.tensor,
    # The tolerances.
    value_weight: tl.tensor,
    value_cap: tl.tensor,
    value_follow: tl.tensor,
    time_weight: tl.tensor,
    time_cap: tl.tensor,
    time_follow: tl.tensor,
    first_time_weight: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Fill one node's row of the cells, for a block of the reference's elements."""
    j = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    exists = j < elements

    # The path to beat is one that begins here.
    difference = tl.load(values + j, exists, 0) - value
    best = tl.zeros_like(difference)
    best_offset = difference
    best_rate = tl.zeros_like(difference)
    best_count = tl.zeros_like(difference) + 1
    best_move = tl.full([BLOCK], _BEGUN, tl.int32)

    move = first_move
    while move < end_move:
        stride = tl.load(strides + move)
        fits = exists & (j >= stride)
        before = tl.load(origins + move) * elements + j - stride
        gap = (stride - 1) * elements + j
        offset = tl.load(offsets + before, fits, 0)
        rate = tl.load(rates + before, fits, 0)
        count = tl.load(counts + before, fits, 1)

        value_error = difference - offset
        time_error = tl.load(log_gaps + gap, fits, 0) - tl.load(pattern_gaps + move) - rate
        is_first_gap = count == 1
        value_cost = value_weight * (value_error * value_error)
        time_cost = tl.where(is_first_gap, first_time_weight, time_weight) * (time_error * time_error)
        score = tl.load(scores + before, fits, 0) + reward
        score = score - tl.load(costs + move) - tl.load(skip_costs + gap, fits, 0)
        score = score - tl.minimum(value_cost, value_cap) - tl.minimum(time_cost, time_cap)

        # An outlier says nothing about the drift. But the first gap sets the rate, however far off it is.
        value_share = tl.maximum(1 / (count + 1), value_follow)
        time_share = tl.maximum(1 / count, time_follow)
        offset += tl.where(value_cost < value_cap, value_share * value_error, 0)
        rate += tl.where((time_cost < time_cap) | is_first_gap, time_share * time_error, 0)

        is_better = fits & (score > best)
        best = tl.where(is_better, score, best)
        best_move = tl.where(is_better, move, best_move)
        best_offset = tl.where(is_better, offset, best_offset)
        best_rate = tl.where(is_better, rate, best_rate)
        best_count = tl.where(is_better, count + 1, best_count)
        move += 1

    here = node.to(tl.int64) * elements + j
    tl.store(scores + here, best, exists)
    tl.store(offsets + here, best_offset, exists)
    tl.store(rates + here, best_rate, exists)
    tl.store(counts + here, best_count, exists)
    tl.store(last_moves + here, best_move, exists)


def align(
    pattern: QueryNotes, values: Tensor, log_gaps: Tensor, skip_costs: Tensor, limits: Tolerances
) -> tuple[Tensor, Tensor]:
    """Score the best local alignment that ends at each cell, as ``definition`` does, by Triton's kernel.

    ``values``, ``log_gaps`` and ``skip_costs`` are the tables of a ``Reference``, on the device and contiguous.

    Returns:
        The scores, and each path's last move or BEGUN. Both are ``[nodes, elements]``.
    """
    nodes = len(pattern.values)
    elements = len(values)
    scores, offsets, rates, counts = values.new_empty(4, nodes, elements)
    last_moves = torch.empty_like(scores, dtype=torch.int32)
    moves = (pattern.origins, pattern.strides, pattern.log_gaps, pattern.costs)
    device_moves = [torch.as_tensor(table, device=values.device) for table in moves]
    tables = (scores, offsets, rates, counts, last_moves, values, log_gaps, skip_costs, *device_moves)

    first_move = np.searchsorted(pattern.targets, np.arange(nodes + 1)).tolist()
    grid = (triton.cdiv(elements, _BLOCK),)
    with torch.cuda.device_of(values):
        for node in range(nodes):
            value = float(pattern.values[node])
            reward = float(pattern.rewards[node])
            advance_kernel[grid](
                *tables, elements, node, first_move[node], first_move[node + 1], value, reward, *limits, _BLOCK
            )
    return scores, last_moves
