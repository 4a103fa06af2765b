"""Run the prefilter's recursion of ``definition`` on a CUDA device.

A *template* is a melody as a chain of *nodes*, one for each note. A *rate* is one of the tempos that are tried, and a
*shift* is a transposition. γ is the best score of a path that has played up to a node, at a rate, by a time.

Each launch advances one node. Each of its programs takes one template, one rate, one shift and a block of times.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.prefilter.templates import GAIN_SHIFT, MOST_SCORE, PaddedTemplates

BLOCK = 256  # times that one program takes
_MOST_SCORE = tl.constexpr(MOST_SCORE)


@triton.jit(do_not_specialize=["node", "nodes", "times"])
def template_kernel(
    before: tl.tensor,  # [templates, KEPT_RATES, shifts, times], γ of the node before
    after: tl.tensor,  # the same shape, for the result
    levels: tl.tensor,  # [spans, rows, times]
    node_rows: tl.tensor,  # [templates, nodes]
    by_rate: tl.tensor,  # [templates, nodes, 3, RATES]
    bars: tl.tensor,  # [templates, nodes]
    move_costs: tl.tensor,  # [templates]
    node: tl.tensor,
    nodes: tl.tensor,
    rows: tl.tensor,  # the number of rows of salience, and so of shifts
    times: tl.tensor,
    RATES: tl.constexpr,
    KEPT_RATES: tl.constexpr,  # RATES, or 1 for free templates
    GAIN_SHIFT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute one node's γ at a rate from the three rates that can lead to it, or from all in a free template."""
    t = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    shift = tl.program_id(1)
    template = (tl.program_id(2) // KEPT_RATES).to(tl.int64)
    rate = tl.program_id(2) % KEPT_RATES
    node_index = template * nodes + node
    row = (tl.load(node_rows + node_index) + shift) % rows
    exists = t < times

    best = tl.zeros([BLOCK], tl.int32)
    for choice in tl.static_range(RATES if KEPT_RATES == 1 else 3):
        # A rate beyond the ends stands for the last one, which wins without the move.
        k = choice if KEPT_RATES == 1 else tl.minimum(tl.maximum(rate + choice - 1, 0), RATES - 1)
        rate_entry = by_rate + node_index * 3 * RATES + k
        length = tl.load(rate_entry)
        span = tl.load(rate_entry + RATES)
        gain = tl.load(rate_entry + 2 * RATES)

        level = tl.load(levels + (span * rows + row).to(tl.int64) * times + t, exists, 0).to(tl.int32)
        start = tl.maximum(t - length, 0)
        scores_before = before + ((template * KEPT_RATES + k % KEPT_RATES) * rows + shift) * times
        entered = tl.load(scores_before + start, exists, 0).to(tl.int32)
        ended = tl.minimum(entered + (level * gain >> GAIN_SHIFT), _MOST_SCORE)
        if KEPT_RATES > 1 and choice != 1:
            ended -= tl.load(move_costs + template)
        best = tl.maximum(best, ended)

    # A node's bar is what it pays if it is played. Only an optional node has one, and may be skipped.
    here = ((template * KEPT_RATES + rate) * rows + shift) * times + t
    bar = tl.load(bars + node_index)
    may_skip = t < tl.where(bar > 0, times, 0)
    skipped = tl.load(before + here, may_skip, 0).to(tl.int32)
    tl.store(after + here, tl.maximum(best - bar, skipped).to(tl.uint8), exists)


def forward(levels: Tensor, templates: PaddedTemplates) -> Tensor:
    """Run the recursion over ``[spans, rows, times]`` levels, with one launch of Triton's kernel for each node.

    The result is the last node's γ, ``[templates, rates, shifts, times]`` uint8, as from ``definition.forward``.
    """
    count, nodes, _, rates = templates.by_rate.shape
    _, rows, times = levels.shape
    kept_rates = templates.start_scores.shape[1]
    before = templates.start_scores.byte()[..., None, None].repeat(1, 1, rows, times)
    after = torch.empty_like(before)
    tables = (levels, templates.rows, templates.by_rate, templates.bars, templates.move_costs)
    contiguous = [table.contiguous() for table in tables]
    grid = (triton.cdiv(times, BLOCK), rows, count * kept_rates)
    for node in range(nodes):
        with torch.cuda.device_of(levels):
            template_kernel[grid](
                before, after, *contiguous, node, nodes, rows, times, rates, kept_rates, GAIN_SHIFT, BLOCK
            )
        before, after = after, before
    return before
