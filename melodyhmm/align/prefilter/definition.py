"""Define the prefilter's recursion, which is a coarse relative of ``chain.definition`` in bytes.

A *template* is a melody as a chain of *nodes*, one for each note. A *rate* is one of the tempos that are tried, and
fixes how long each node lasts. A *row* is one band of pitch, a *shift* transposes a template by so many rows, and times
are *boundaries* between frames. γ is the best score of a path that has played up to a node, at a rate, by a time.

A node earns the *level* of the salience before its end: the mean over one of a few spans, in four bits. So all chains
share a few tables of levels, and a cell takes one addition. For node ``n``, rate ``k`` and ``L = lengths[n, k]``:

    ended[n, k, t] = γ[n - 1, k, t - L] + (gain[n, k] * level[span[n, k], row[n] + shift, t] >> 3)
    γ[n, k, t]     = max of  ended[n, k, t]  and  ended[n, k ± 1, t] - move cost

In a *free* template, γ is the best of all rates. An optional node pays its *bar* if it is played, so it has the greater
of γ[n] less that bar, and γ[n - 1].

Sums stop at 0 and at 255. The salience is zero before its start, and every shift of the rows is tried. The arithmetic
is exact, so the kernels equal this definition bit for bit.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.prefilter.templates import (
    GAIN_SHIFT,
    MOST_SCORE,
    RECIPROCALS,
    SPANS,
    WIDEST_SPAN,
    PaddedTemplates,
)


def level_tables(sums: Tensor, lead_in: int) -> Tensor:
    """Compute the level of each span that ends at each boundary.

    Args:
        sums: ``[rows, frames + 1]``. Running sums of salience, which is at most 63.
        lead_in: The frames of silence to put first, so that a path may start before the salience does.

    Returns:
        ``[spans, rows, lead_in + frames + 1]`` uint8.
    """
    sums = F.pad(sums, (lead_in + WIDEST_SPAN, 0))
    levels = []
    for span, reciprocal in zip(SPANS.tolist(), RECIPROCALS.tolist(), strict=True):
        totals = sums[:, WIDEST_SPAN:] - sums[:, WIDEST_SPAN - span : -span]
        # This divides by the span, and by 4 to take six bits of salience to four.
        levels.append((totals.int() * reciprocal >> 16).byte())
    return torch.stack(levels)


def forward(levels: Tensor, templates: PaddedTemplates) -> Tensor:
    """Run the recursion over ``level_tables``, and give the last node's γ.

    The result is ``[templates, rates, shifts, times]`` uint8, with a single rate for free templates. At times that are
    too early for a whole path, the scores mean nothing.
    """
    _, rows, time_count = levels.shape
    shifts = torch.arange(rows, device=levels.device)
    times = torch.arange(time_count, device=levels.device)
    gamma = templates.start_scores.short()[..., None, None].expand(-1, -1, rows, time_count)
    for node in range(templates.rows.shape[1]):
        lengths, spans, gains = templates.by_rate[:, node, ..., None, None].unbind(1)
        shifted_rows = (templates.rows[:, node, None, None] + shifts) % rows
        node_levels = levels[spans[..., 0], shifted_rows]
        starts = (times - lengths).clamp(min=0).expand_as(node_levels)
        entered = gamma.expand_as(node_levels).gather(3, starts)
        ended = (entered + (node_levels * gains.byte() >> GAIN_SHIFT)).clamp(max=MOST_SCORE)

        if gamma.shape[1] == 1:
            moved = ended.amax(dim=1, keepdim=True)
        else:
            after_move = F.pad(ended, (0, 0, 0, 0, 1, 1)) - templates.move_costs.short()[:, None, None, None]
            moved = ended.maximum(after_move[:, :-2].maximum(after_move[:, 2:]))

        bars = templates.bars[:, node, None, None, None].short()
        gamma = torch.where(bars > 0, gamma.maximum(moved - bars), moved)
    return gamma.byte()
