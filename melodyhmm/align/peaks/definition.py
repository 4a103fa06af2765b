"""Peaks as masks and as tables of a fixed size, so that a device never has to say how many it found.

``edges`` cut a curve into stretches that ignore each other, and include both of its ends.
"""

import torch
from torch import Tensor
from torch.nn import functional as F


def is_peak(scores: Tensor, radius: int, edges: Tensor) -> Tensor:
    """Which of ``[times]`` scores are above zero, and unbeaten within ``radius``. The first of equals wins."""
    times = torch.arange(len(scores), device=scores.device)
    spread = times + radius * torch.searchsorted(edges, times, right=True)  # with a gap before each stretch
    apart = scores.new_zeros(len(scores) + radius * len(edges) + 1, dtype=torch.float32)
    tops = F.max_pool1d(apart.index_copy_(0, spread, scores.float())[None], radius, 1)[0]
    return (scores > tops[spread - radius].clamp(min=0)) & (scores >= tops[spread + 1])


def heights_above(scores: Tensor, radius: int, share: float, edges: Tensor) -> Tensor:
    """Whole-number scores, less ``share`` of the mean of the positive ones within ``radius``."""
    times = torch.arange(len(scores), device=scores.device)
    stretches = torch.searchsorted(edges, times, right=True).clamp(max=len(edges) - 1)
    lows, highs = (times - radius).maximum(edges[stretches - 1]), (times + radius + 1).minimum(edges[stretches])
    sums, counts = (F.pad(column.cumsum(0), (1, 0)) for column in (scores.clamp(min=0), scores > 0))
    return scores - (share * (sums[highs] - sums[lows]).double() / (counts[highs] - counts[lows]).clamp(min=1)).round()


def standing_peaks(
    scores: Tensor, radii: Tensor, least_radius: int, reach: int, share: float, most: int
) -> tuple[Tensor, Tensor]:
    """Each row's ``most`` peaks of byte scores, by their height above ``share`` of the mean within ``reach``.

    It looks at whole cells of the row's radius. Gives the peaks, padded with -1, and those means.
    """
    (rows, frames), radii = scores.shape, radii[:, None]
    times, cells = torch.arange(frames, device=scores.device), -(-frames // least_radius)
    cell_of, numbers, counts = times // radii, times[:cells], -(-frames // radii)
    # The score comes first in a key, and then how early it is.
    keys = radii.new_zeros(rows, cells).scatter_reduce_(1, cell_of, scores * radii + (-times - 1) % radii, "amax")
    tops, ends = F.pad(keys // radii, (1, 1)), (numbers + 1) * radii - 1 - keys % radii
    sums = F.pad(torch.zeros_like(keys).scatter_add_(1, cell_of, scores.long()).cumsum(1), (1, 0))
    highs = (numbers + reach // radii + 1).minimum(counts)
    lows = (numbers - reach // radii).clamp(min=0).minimum(highs - 1)
    means = (sums.gather(1, highs) - sums.gather(1, lows)).double() / ((highs - lows) * radii)
    stands = (tops[:, 1:-1] > tops[:, :-2]) & (tops[:, 1:-1] >= tops[:, 2:])
    best = (share * means - tops[:, 1:-1]).masked_fill(~stands, torch.inf).argsort(dim=1, stable=True)[:, :most]
    return ends.masked_fill(~stands, -1).gather(1, best), (means * stands).gather(1, best)
