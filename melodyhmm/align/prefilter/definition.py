"""A coarse relative of ``chain.definition``, in bytes. This file defines the recursion.

A node earns the *level* of the salience before its end: the mean over one of a few spans, in four bits. So all chains
share a few tables of levels, and a cell takes one addition. With ``L = lengths[n, k]``:

    ended[n, k, t] = γ[n - 1, k, t - L] + (gain[n, k] * level[span[n, k], row[n] + shift, t] >> 3)
    γ[n, k, t]     = max of  ended[n, k, t]  and  ended[n, k ± 1, t] - move cost

In a *free* template, γ is the best of all rates. An optional node has the greater of γ[n] less its bar, and γ[n - 1].

Sums stop at 0 and at 255. The salience is zero before its start, and every shift of the rows is tried. The arithmetic
is exact, so the kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.prefilter.templates import GAIN_SHIFT, RECIPROCALS, SPANS, Padded


def level_tables(sums: Tensor, before: int) -> Tensor:
    """``[rows, frames + 1]`` running sums of salience up to 63, as ``[spans, rows, before + frames + 1]`` levels."""
    widest = int(SPANS[-1])
    sums, pairs = F.pad(sums, (before + widest, 0)), zip(SPANS.tolist(), RECIPROCALS.tolist(), strict=True)
    return torch.stack([((sums[:, widest:] - sums[:, widest - n : -n]).int() * by >> 16).byte() for n, by in pairs])


def forward(levels: Tensor, templates: Padded) -> Tensor:
    """The last node's γ, ``[templates, rates, shifts, times]`` uint8. Too early for a whole path, it means nothing."""
    shifts, times = (torch.arange(size, device=levels.device) for size in levels.shape[1:])
    gamma = templates.start_scores.short()[..., None, None].expand(-1, -1, *levels.shape[1:])
    for node in range(templates.rows.shape[1]):
        lengths, spans, gains = templates.by_rate[:, node, ..., None, None].unbind(1)
        heard = levels[spans[..., 0], (templates.rows[:, node, None, None] + shifts) % len(shifts)]
        entered = gamma.expand_as(heard).gather(3, (times - lengths).clamp(min=0).expand_as(heard))
        ended = (entered + (heard * gains.byte() >> GAIN_SHIFT)).clamp(max=255)
        if gamma.shape[1] == 1:
            moved = ended.amax(1, keepdim=True)
        else:
            beside = F.pad(ended, (0, 0, 0, 0, 1, 1)) - templates.move_costs.short()[:, None, None, None]
            moved = ended.maximum(beside[:, :-2].maximum(beside[:, 2:]))
        bars = templates.bars[:, node, None, None, None].short()
        gamma = torch.where(bars > 0, gamma.maximum(moved - bars), moved)
    return gamma.byte()


def coarse_sums(sums: Tensor, pooled: int) -> Tensor:
    """The running sums of the better of each two rows, averaged over ``pooled`` frames."""
    totals = sums[:, ::pooled].diff().unflatten(0, (-1, 2)).amax(1).int()
    return F.pad((totals * (256 // pooled + 1) >> 8).cumsum(1, dtype=torch.int32).short(), (1, 0))
