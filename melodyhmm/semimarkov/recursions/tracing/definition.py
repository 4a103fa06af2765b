"""The trace in torch, where all paths take one step back at a time."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.recursions.trellis import OUTSIDE


def walk(psi: Tensor, c: Tensor, endings: Tensor, limits: Tensor, segments: Tensor) -> Tensor:
    """Follow paths back from their endings, count their segments, and write those down if there is room.

    Args:
        psi: ``[batch, boundaries, states, variants]``, the state before each cell's segment.
        c: The steps in each cell's segment, in the same shape.
        endings: ``[4, paths]``, each path's sequence in the batch, last boundary, last state and variant.
        limits: ``[paths]``, the column of ``segments`` before which each path's last segment goes.
        segments: ``[3, total]``, to be filled with states, starts and ends. If it is empty, nothing is written.

    Returns:
        ``[2, paths]``: each path's number of segments, and its first boundary.
    """
    rows, ends, states, variants = endings.clone()
    counts = torch.zeros_like(rows)
    while True:
        unfinished = (states != OUTSIDE).nonzero()[:, 0]
        if not len(unfinished):
            return torch.stack((counts, ends))
        state = states[unfinished]
        end = ends[unfinished]
        cell = (rows[unfinished], end, state, variants[unfinished])
        start = end - c[cell]
        counts[unfinished] += 1
        if segments.numel():
            columns = limits[unfinished] - counts[unfinished]
            segments[:, columns] = torch.stack((state, start, end))
        states[unfinished] = psi[cell].long()
        ends[unfinished] = start
