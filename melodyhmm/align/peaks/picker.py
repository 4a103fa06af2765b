"""Pick peaks on the scores' own device: by kernels on the CPU, and by the torch definition elsewhere.

Throughout, ``compiled=False`` asks for the definition on the CPU too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.peaks import cpu, definition
from melodyhmm.runtime.devices import Trial, runs_kernels
from melodyhmm.runtime.transfers import upload


def best_peaks(
    scores: Tensor,
    radius: int,
    edges: Tensor,
    within: range,
    most: int,
    surroundings: tuple[int, float] | None = None,
    compiled: bool = True,
) -> tuple[Tensor, Tensor]:
    """Find the highest peaks of a curve. A peak is a positive score that no other within ``radius`` beats.

    Args:
        scores: ``[times]``. They must be whole numbers if there are ``surroundings``.
        radius: How far a peak must be unbeaten to each side.
        edges: The times that cut the curve into stretches that ignore each other, with both of its ends.
        within: The times at which peaks are wanted.
        most: The most peaks to give.
        surroundings: A radius and a share. A peak's height is its score, less that share of the mean of the positive
            scores within that radius. Without them, it is the score itself.
        compiled: Whether to use kernels.

    Returns:
        The peaks' times and their float64 heights, the highest first. The definition may add padding, which has a
        height of zero.
    """
    if runs_kernels(scores.device, compiled):
        return _best_peaks_on_cpu(scores.numpy(), radius, edges.numpy(), within, most, surroundings)
    heights = definition.heights_above(scores, *surroundings, edges) if surroundings else scores.double()
    heights = heights.where(definition.is_peak(scores, radius, edges), 0)
    heights = heights[within.start : within.stop].clamp(min=0)
    most_possible = len(within) // (radius + 1) + len(edges)
    best = heights.argsort(descending=True, stable=True)[: min(most, most_possible)]
    return best + within.start, heights[best]


def _best_peaks_on_cpu(
    scores: NDArray, radius: int, edges: NDArray, within: range, most: int, surroundings: tuple[int, float] | None
) -> tuple[Tensor, Tensor]:
    """Run ``best_peaks`` with the CPU's kernels. The arguments and results are the same, but there is no padding."""
    times = cpu.peaks(scores, radius, 0.0, edges)
    first, last = times.searchsorted((within.start, within.stop))
    times = times[first:last]
    heights = cpu.heights_above(scores, times, *surroundings, edges) if surroundings else scores[times]
    heights = heights.astype(float)
    best = np.argsort(-heights, kind="stable")[: min(most, np.count_nonzero(heights > 0))]
    return torch.from_numpy(times[best]), torch.from_numpy(heights[best])


def standing_peaks(
    scores: Tensor, radii: Sequence[int], reach: int, share: float, most: int, compiled: bool = True
) -> tuple[Tensor, Tensor]:
    """Find the peaks of several curves that stand highest above their surroundings, roughly.

    A curve is cut into *cells* of ``radius`` scores, and a peak is the top of a cell that beats those of the two beside
    it. Looking at whole cells makes this several times quicker than ``best_peaks``.

    Args:
        scores: ``[rows, times]`` uint8.
        radii: The size of each row's cells.
        reach: The times to each side of a peak, rounded down to whole cells, that are its surroundings.
        share: A peak's height is its score, less this share of the mean of its surroundings.
        most: The most peaks to give for a row. It must not be over the number of cells of the least radius.
        compiled: Whether to use kernels.

    Returns:
        The peaks' times, the highest first and padded with -1, and the means of their surroundings. Both are
        ``[rows, most]``.
    """
    if not runs_kernels(scores.device, compiled):
        return definition.standing_peaks(scores, upload(radii, scores.device), min(radii), reach, share, most)
    times = np.full((len(radii), most), -1)
    means = np.zeros((len(radii), most))
    for row, (curve, radius) in enumerate(zip(scores.numpy(), radii, strict=True)):
        row_times, row_means = cpu.standing_peaks(curve, radius, reach, share, most)
        times[row, : len(row_times)] = row_times
        means[row, : len(row_times)] = row_means
    return torch.from_numpy(times), torch.from_numpy(means)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Run both peak pickers on seeded random curves, as the test case on which kernels and definition must agree.

    ``size`` scales the curves' length. The result is the two tensors of ``best_peaks``, then those of
    ``standing_peaks``.
    """
    rng = np.random.default_rng(0)
    times = 900 * size
    scores = upload(rng.integers(256, size=(2, times), dtype=np.uint8), device)
    edges = upload([0, 40, times], device)
    within = range(5, 890 * size)
    best = best_peaks(scores[0].short(), 3, edges, within, most=20, surroundings=(30, 0.6), compiled=compiled)
    standing = standing_peaks(scores, radii=[3, 7], reach=30, share=0.6, most=20, compiled=compiled)
    return [*best, *standing]


TRIAL = Trial("peaks", _trial, has_triton_kernel=False)
