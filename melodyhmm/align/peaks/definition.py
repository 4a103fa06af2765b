"""Define peaks in torch, as masks and as tables of a fixed size, so that a device never has to say how many it found.

``edges`` cut a curve into stretches that ignore each other, and include both of its ends.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F


def is_peak(scores: Tensor, radius: int, edges: Tensor) -> Tensor:
    """Mark the ``[times]`` scores that are above zero, and unbeaten within ``radius``. The first of equals wins."""
    # A gap of zeros goes before each stretch, so that one pooling serves them all.
    times = torch.arange(len(scores), device=scores.device)
    places = times + radius * torch.searchsorted(edges, times, right=True)
    spaced = scores.new_zeros(len(scores) + radius * len(edges) + 1, dtype=torch.float32)
    spaced.index_copy_(0, places, scores.float())
    greatest_from = F.max_pool1d(spaced[None], radius, stride=1)[0]  # of the `radius` scores from each place on
    beats_earlier = scores > greatest_from[places - radius].clamp(min=0)
    equals_later = scores >= greatest_from[places + 1]
    return beats_earlier & equals_later


def heights_above(scores: Tensor, radius: int, share: float, edges: Tensor) -> Tensor:
    """Measure each of ``[times]`` whole-number scores against its surroundings.

    A height is the score, less ``share`` of the mean of the positive scores within ``radius`` of it, rounded.
    """
    times = torch.arange(len(scores), device=scores.device)
    next_edges = torch.searchsorted(edges, times, right=True).clamp(max=len(edges) - 1)
    lows = (times - radius).maximum(edges[next_edges - 1])
    highs = (times + radius + 1).minimum(edges[next_edges])
    running_sums = F.pad(scores.clamp(min=0).cumsum(0), (1, 0))
    running_counts = F.pad((scores > 0).cumsum(0), (1, 0))
    totals = (running_sums[highs] - running_sums[lows]).double()
    counts = (running_counts[highs] - running_counts[lows]).clamp(min=1)
    return scores - (share * totals / counts).round()


def standing_peaks(
    scores: Tensor, radii: Tensor, least_radius: int, reach: int, share: float, most: int
) -> tuple[Tensor, Tensor]:
    """Find each row's peaks that stand highest above their surroundings, for ``picker.standing_peaks``.

    Args:
        scores: ``[rows, times]`` uint8.
        radii: ``[rows]``. A row is cut into *cells* of so many scores. A peak is a cell's top that beats its
            neighbours'.
        least_radius: The least of the ``radii``, which is given so that the device need not be asked for it.
        reach: The times to each side of a peak, rounded down to whole cells, that are its surroundings.
        share: A peak's height is its score, less this share of the mean of its surroundings.
        most: The most peaks to return for a row.

    Returns:
        The peaks' times, the highest first and padded with -1, and the means of their surroundings. Both are ``[rows,
        most]``.
    """
    rows, frames = scores.shape
    radii = radii[:, None]
    times = torch.arange(frames, device=scores.device)
    cell_of_time = times // radii
    cell_counts = -(-frames // radii)  # rounded up
    cells = times[: math.ceil(frames / least_radius)]

    best_keys = radii.new_zeros(rows, len(cells))
    best_keys.scatter_reduce_(1, cell_of_time, _score_then_earliness(scores, times, radii), "amax")
    tops = best_keys // radii
    top_times = (cells + 1) * radii - 1 - best_keys % radii
    padded_tops = F.pad(tops, (1, 1))
    has_peak = (tops > padded_tops[:, :-2]) & (tops >= padded_tops[:, 2:])

    cell_totals = torch.zeros_like(best_keys).scatter_add_(1, cell_of_time, scores.long())
    running_sums = F.pad(cell_totals.cumsum(1), (1, 0))
    highs = (cells + reach // radii + 1).minimum(cell_counts)
    lows = (cells - reach // radii).clamp(min=0).minimum(highs - 1)
    means = (running_sums.gather(1, highs) - running_sums.gather(1, lows)).double() / ((highs - lows) * radii)

    negative_heights = (share * means - tops).masked_fill(~has_peak, torch.inf)
    best = negative_heights.argsort(dim=1, stable=True)[:, :most]
    return top_times.masked_fill(~has_peak, -1).gather(1, best), means.masked_fill(~has_peak, 0).gather(1, best)


def _score_then_earliness(scores: Tensor, times: Tensor, radii: Tensor) -> Tensor:
    """Pack each score with how early in its cell it is, so that one maximum finds both a cell's top and its place."""
    return scores * radii + (-times - 1) % radii
