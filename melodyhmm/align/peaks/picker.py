"""One way to pick peaks, on the scores' own device. What is padding has no height, or an end of -1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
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
    """The ends and the float64 heights of the ``most`` highest peaks that lie ``within`` those times, in order.

    With ``surroundings``, a radius and a share, heights are as ``definition.heights_above`` gives them.
    """
    if runs_kernels(scores.device, compiled):
        curve, cuts = scores.numpy(), edges.numpy()
        found = cpu.peaks(curve, radius, 0.0, cuts)
        found = found[slice(*found.searchsorted((within.start, within.stop)))]
        tall = (cpu.heights_above(curve, found, *surroundings, cuts) if surroundings else curve[found]).astype(float)
        order = np.argsort(-tall, kind="stable")[: min(most, np.count_nonzero(tall > 0))]
        return torch.from_numpy(found[order]), torch.from_numpy(tall[order])
    heights = definition.heights_above(scores, *surroundings, edges) if surroundings else scores.double()
    heights = heights.where(definition.is_peak(scores, radius, edges), 0)[within.start : within.stop].clamp(min=0)
    best = heights.argsort(descending=True, stable=True)[: min(most, len(within) // (radius + 1) + len(edges))]
    return best + within.start, heights[best]


def standing_peaks(
    scores: Tensor, radii: Sequence[int], reach: int, share: float, most: int, compiled: bool = True
) -> tuple[Tensor, Tensor]:
    """As ``definition.standing_peaks``. ``most`` must not be over the number of cells of the least radius."""
    if not runs_kernels(scores.device, compiled):
        return definition.standing_peaks(scores, upload(radii, scores.device), min(radii), reach, share, most)
    ends, means = np.full((len(radii), most), -1), np.zeros((len(radii), most))
    for row, (curve, radius) in enumerate(zip(scores.numpy(), radii, strict=True)):
        found, around = cpu.standing_peaks(curve, radius, reach, share, most)
        ends[row, : len(found)], means[row, : len(found)] = found, around
    return torch.from_numpy(ends), torch.from_numpy(means)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    scores = upload(np.random.default_rng(0).integers(256, size=(2, 900 * size), dtype=np.uint8), device)
    edges = upload([0, 40, 900 * size], device)
    best = best_peaks(scores[0].short(), 3, edges, range(5, 890 * size), 20, (30, 0.6), compiled)
    return [*best, *standing_peaks(scores, [3, 7], 30, 0.6, 20, compiled)]


TRIAL = Trial("peaks", _trial, has_triton_kernel=False)
