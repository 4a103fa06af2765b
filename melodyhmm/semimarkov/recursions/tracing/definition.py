"""The trace in torch: every path takes one step back at a time."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.recursions.trellis import OUTSIDE


def walk(psi: Tensor, c: Tensor, endings: Tensor, limits: Tensor, segments: Tensor) -> Tensor:
    """Each path's number of segments and its first boundary, ``[2, paths]``.

    ``psi`` and ``c`` are ``[batch, boundaries, states, variants]``, and ``endings`` is ``[4, paths]``. Unless
    ``segments`` (``[3, total]``) is empty, each path's states, starts and ends go there, just before its limit.
    """
    rows, ends, states, variants = endings.clone()
    counts = torch.zeros_like(rows)
    while len(open_paths := (states != OUTSIDE).nonzero()[:, 0]):
        cells = tuple(column[open_paths] for column in (rows, ends, states, variants))
        starts = ends[open_paths] - c[cells]
        counts[open_paths] += 1
        if segments.numel():
            segments[:, limits[open_paths] - counts[open_paths]] = torch.stack((cells[2], starts, cells[1]))
        ends[open_paths], states[open_paths] = starts, psi[cells].long()
    return torch.stack((counts, ends))
