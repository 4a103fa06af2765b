"""A coarse relative of ``chain.definition``, in bytes. This file defines the recursion.

A node earns the *level* of the salience before its end: the mean over one of a few spans, in four bits. So all chains
share a few tables of levels, and a cell takes one addition. With ``L = lengths[n, k]``:

    ended[n, k, t] = γ[n - 1, k, t - L] + (gain[n, k] * level[span[n, k], row[n] + shift, t] >> 3)
    γ[n, k, t]     = max of  ended[n, k, t]  and  ended[n, k ± 1, t] - move cost

Sums stop at 0 and at 255. The salience is zero before its start, and every shift of the rows is tried. The arithmetic
is exact, so the kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.prefilter.templates import GAIN_SHIFT, RECIPROCALS, SPANS, Templates


def level_tables(salience: Tensor, before: int) -> Tensor:
    """``[frames, rows]`` salience up to 63, as ``[spans, rows, before + frames + 1]`` uint8 levels."""
    widest = int(SPANS[-1])
    sums = F.pad(salience.T.cumsum(1, dtype=torch.int32), (before + 1 + widest, 0))
    pairs = zip(SPANS.tolist(), RECIPROCALS.tolist(), strict=True)
    return torch.stack([((sums[:, widest:] - sums[:, widest - span : -span]) * by >> 16).byte() for span, by in pairs])


def scan(salience: Tensor, templates: Templates) -> tuple[Tensor, Tensor]:
    """The best score that ends at each boundary, and its first best shift: ``[templates, frames + 1]`` uint8."""
    levels, found = level_tables(salience, before := templates.longest), []
    for template, starts in enumerate(torch.as_tensor(templates.start_scores, device=salience.device).short()):
        gamma = starts[:, None, None].expand(-1, *levels.shape[1:])  # [rates, shifts, time]
        for node in range(*templates.first_node[template : template + 2]):
            gains = torch.as_tensor(templates.gains[node], device=salience.device).short()[:, None, None]
            earned = levels[templates.spans[node].tolist()].roll(-int(templates.rows[node]), 1) * gains >> GAIN_SHIFT
            # What rolls round from the end stays in the frames before the start.
            entered = torch.stack(
                [at_rate.roll(by, 1) for at_rate, by in zip(gamma, templates.lengths[node].tolist(), strict=True)]
            )
            ended = F.pad((entered + earned).clamp(max=255), (0, 0, 0, 0, 1, 1))
            gamma = torch.maximum(
                ended[1:-1], torch.maximum(ended[:-2], ended[2:]) - int(templates.move_costs[template])
            )
        found.append(gamma.amax(0)[:, before:].max(0))
    scores, shifts = zip(*found, strict=True)
    return torch.stack(scores).byte(), torch.stack(shifts).byte()
