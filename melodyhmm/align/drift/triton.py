"""``definition`` for CUDA devices. Each launch advances one node along the whole reference."""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.drift.sequences import BEGUN, QueryNotes, Tolerances

_BLOCK = 256
_BEGUN = tl.constexpr(BEGUN)


@triton.jit(do_not_specialize=["node", "first_move", "last_move"])
def advance_kernel(
    scores: tl.tensor,
    offsets: tl.tensor,
    rates: tl.tensor,
    counts: tl.tensor,
    chosen: tl.tensor,
    values: tl.tensor,
    log_gaps: tl.tensor,
    skip_costs: tl.tensor,
    origins: tl.tensor,
    strides: tl.tensor,
    pattern_gaps: tl.tensor,
    costs: tl.tensor,
    elements: tl.tensor,
    node: tl.tensor,
    first_move: tl.tensor,
    last_move: tl.tensor,
    value: tl.tensor,
    reward: tl.tensor,
    value_weight: tl.tensor,
    value_cap: tl.tensor,
    value_follow: tl.tensor,
    time_weight: tl.tensor,
    time_cap: tl.tensor,
    time_follow: tl.tensor,
    first_time_weight: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Fill row ``node`` of the first five tables, each ``[nodes, elements]``."""
    j = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    difference = tl.load(values + j, j < elements, 0) - value
    best = tl.zeros_like(difference)
    best_offset = difference
    best_rate = best
    best_count = best + 1
    best_move = tl.full([BLOCK], _BEGUN, tl.int32)
    move = first_move
    while move < last_move:
        stride = tl.load(strides + move)
        fits = (j < elements) & (j >= stride)
        before, gap = tl.load(origins + move) * elements + j - stride, (stride - 1) * elements + j
        offset, rate = tl.load(offsets + before, fits, 0), tl.load(rates + before, fits, 0)
        count = tl.load(counts + before, fits, 1)
        value_error = difference - offset
        time_error = tl.load(log_gaps + gap, fits, 0) - tl.load(pattern_gaps + move) - rate
        value_cost = value_weight * (value_error * value_error)
        time_cost = tl.where(count == 1, first_time_weight, time_weight) * (time_error * time_error)
        score = tl.load(scores + before, fits, 0) + reward - tl.load(costs + move) - tl.load(skip_costs + gap, fits, 0)
        score = score - tl.minimum(value_cost, value_cap) - tl.minimum(time_cost, time_cap)
        offset += tl.where(value_cost < value_cap, tl.maximum(1 / (count + 1), value_follow) * value_error, 0)
        rate += tl.where((time_cost < time_cap) | (count == 1), tl.maximum(1 / count, time_follow) * time_error, 0)
        better = fits & (score > best)
        best, best_move = tl.where(better, score, best), tl.where(better, move, best_move)
        best_offset, best_rate = tl.where(better, offset, best_offset), tl.where(better, rate, best_rate)
        best_count = tl.where(better, count + 1, best_count)
        move += 1
    here = node.to(tl.int64) * elements + j
    tl.store(scores + here, best, j < elements)
    tl.store(offsets + here, best_offset, j < elements)
    tl.store(rates + here, best_rate, j < elements)
    tl.store(counts + here, best_count, j < elements)
    tl.store(chosen + here, best_move, j < elements)


def align(
    pattern: QueryNotes, values: Tensor, log_gaps: Tensor, skip_costs: Tensor, limits: Tolerances
) -> tuple[Tensor, Tensor]:
    """As ``definition``. The reference's tables must be contiguous."""
    nodes, elements = len(pattern.values), len(values)
    cells = values.new_empty(4, nodes, elements)
    chosen = torch.empty_like(cells[0], dtype=torch.int32)
    moves = (pattern.origins, pattern.strides, pattern.log_gaps, pattern.costs)
    tables = (*cells, chosen, values, log_gaps, skip_costs, *(torch.as_tensor(t, device=values.device) for t in moves))
    first_move = np.searchsorted(pattern.targets, np.arange(nodes + 1)).tolist()
    with torch.cuda.device_of(values):
        for node, worth in enumerate(zip(pattern.values.tolist(), pattern.rewards.tolist(), strict=True)):
            advance_kernel[(triton.cdiv(elements, _BLOCK),)](
                *tables, elements, node, *first_move[node : node + 2], *worth, *limits, _BLOCK
            )
    return cells[0], chosen
