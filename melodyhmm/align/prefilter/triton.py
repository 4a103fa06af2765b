"""``definition.forward`` for CUDA devices. Each launch advances one node for every template, shift, rate and time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.prefilter.templates import GAIN_SHIFT, Padded

BLOCK = 256


@triton.jit(do_not_specialize=["node", "nodes", "times"])
def template_kernel(
    before: tl.tensor,
    after: tl.tensor,
    levels: tl.tensor,
    node_rows: tl.tensor,
    by_rate: tl.tensor,
    bars: tl.tensor,
    move_costs: tl.tensor,
    node: tl.tensor,
    nodes: tl.tensor,
    rows: tl.tensor,
    times: tl.tensor,
    RATES: tl.constexpr,
    KEPT: tl.constexpr,
    GAIN_SHIFT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``after[template, rate, shift, t]``, from the three rates that can lead to it, or from all if one is ``KEPT``."""
    t, shift = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1)
    template, rate = (tl.program_id(2) // KEPT).to(tl.int64), tl.program_id(2) % KEPT
    own, best = template * nodes + node, tl.zeros([BLOCK], tl.int32)
    row = (tl.load(node_rows + own) + shift) % rows
    for step in tl.static_range(RATES if KEPT == 1 else 3):
        # A rate beyond the ends stands for the last one, which wins without the move.
        k = step if KEPT == 1 else tl.minimum(tl.maximum(rate + step - 1, 0), RATES - 1)
        figures = by_rate + own * 3 * RATES + k
        began = tl.maximum(t - tl.load(figures), 0)
        level = tl.load(levels + (tl.load(figures + RATES) * rows + row).to(tl.int64) * times + t, t < times, 0)
        entered = tl.load(before + ((template * KEPT + k % KEPT) * rows + shift) * times + began, t < times, 0)
        ended = tl.minimum(
            entered.to(tl.int32) + (level.to(tl.int32) * tl.load(figures + 2 * RATES) >> GAIN_SHIFT), 255
        )
        if KEPT > 1 and step != 1:
            ended -= tl.load(move_costs + template)
        best = tl.maximum(best, ended)
    here, bar = ((template * KEPT + rate) * rows + shift) * times + t, tl.load(bars + own)
    skipped = tl.load(before + here, t < tl.where(bar > 0, times, 0), 0).to(tl.int32)
    tl.store(after + here, tl.maximum(best - bar, skipped).to(tl.uint8), t < times)


def forward(levels: Tensor, templates: Padded) -> Tensor:
    (count, nodes, _, rates), (_, rows, times), kept = (
        templates.by_rate.shape,
        levels.shape,
        templates.start_scores.shape[1],
    )
    before = templates.start_scores.byte()[..., None, None].repeat(1, 1, rows, times)
    after, grid = torch.empty_like(before), (triton.cdiv(times, BLOCK), rows, count * kept)
    tables = [table.contiguous() for table in (levels, *templates[:3], templates.move_costs)]
    for node in range(nodes):
        with torch.cuda.device_of(levels):
            template_kernel[grid](before, after, *tables, node, nodes, rows, times, rates, kept, GAIN_SHIFT, BLOCK)
        before, after = after, before
    return before
