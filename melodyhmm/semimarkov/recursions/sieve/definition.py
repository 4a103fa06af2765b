"""A coarse relative of ``chain.definition``, in bytes. This file defines the recursion.

A node earns the *level* of the evidence before its end: the mean over one of a few spans, in four bits. So all chains
share a few tables of levels, and a cell takes one addition. With ``L = lengths[n, k]``:

    ended[n, k, t] = γ[n - 1, k, t - L] + (gain[n, k] * level[span[n, k], row[n] + shift, t] >> 3)
    γ[n, k, t]     = max of  ended[n, k, t]  and  ended[n, k ± 1, t] - move cost

Sums stop at 0 and at 255. The evidence is zero before its start, and every shift of the rows is tried. The arithmetic
is exact, so the kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.recursions.sieve.ladders import GAIN_SHIFT, RECIPROCALS, SPANS, Ladders


def level_tables(evidence: Tensor, before: int) -> Tensor:
    """``[frames, rows]`` evidence up to 63, as ``[spans, rows, before + frames + 1]`` uint8 levels."""
    widest = int(SPANS[-1])
    sums = F.pad(evidence.T.cumsum(1, dtype=torch.int32), (before + 1 + widest, 0))
    pairs = zip(SPANS.tolist(), RECIPROCALS.tolist(), strict=True)
    return torch.stack([((sums[:, widest:] - sums[:, widest - span : -span]) * by >> 16).byte() for span, by in pairs])


def sift(evidence: Tensor, ladders: Ladders) -> tuple[Tensor, Tensor]:
    """The best score that ends at each boundary, and its first best shift: ``[ladders, frames + 1]`` uint8."""
    levels, found = level_tables(evidence, before := ladders.longest), []
    for ladder, starts in enumerate(torch.as_tensor(ladders.start_scores, device=evidence.device).short()):
        gamma = starts[:, None, None].expand(-1, *levels.shape[1:])  # [rates, shifts, time]
        for node in range(*ladders.first_node[ladder : ladder + 2]):
            gains = torch.as_tensor(ladders.gains[node], device=evidence.device).short()[:, None, None]
            earned = levels[ladders.spans[node].tolist()].roll(-int(ladders.rows[node]), 1) * gains >> GAIN_SHIFT
            # What rolls round from the end stays in the frames before the start.
            entered = torch.stack(
                [own.roll(by, 1) for own, by in zip(gamma, ladders.lengths[node].tolist(), strict=True)]
            )
            ended = F.pad((entered + earned).clamp(max=255), (0, 0, 0, 0, 1, 1))
            gamma = torch.maximum(ended[1:-1], torch.maximum(ended[:-2], ended[2:]) - int(ladders.move_costs[ladder]))
        found.append(gamma.amax(0)[:, before:].max(0))
    scores, shifts = zip(*found, strict=True)
    return torch.stack(scores).byte(), torch.stack(shifts).byte()
