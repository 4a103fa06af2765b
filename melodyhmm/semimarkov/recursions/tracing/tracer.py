"""One way to trace paths, on the trellis's own device. Pointers are ``[batch, boundaries, states, variants]``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.tracing import cpu, definition
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE, Endings, PathSegments


def best_endings(alpha: Tensor, final: Tensor, rows: Tensor, boundaries: Tensor) -> tuple[Tensor, Endings]:
    """The best score and cell at each of ``[paths]`` places, with the ``[states, variants]`` weights ``final``."""
    scores, best = (alpha[rows, boundaries] + final).flatten(1).max(1)
    states = (best // final.shape[1]).masked_fill(scores == IMPOSSIBLE, OUTSIDE)
    return scores, Endings(rows, boundaries, states, best % final.shape[1])


def first_boundaries(psi: Tensor, c: Tensor, endings: Endings) -> Tensor:
    """Where each path starts, ``[paths]``. It needs no room for their segments."""
    return _walk(psi, c, endings, endings.rows, 0, compiled=True)[0][1]


def trace(psi: Tensor, c: Tensor, endings: Endings, compiled: bool = True) -> PathSegments:
    """One walk counts each path's segments, and a second writes them down."""
    counts = _walk(psi, c, endings, endings.rows, 0, compiled)[0][0]
    segments = _walk(psi, c, endings, counts.cumsum(0), int(counts.sum()), compiled)[1]
    return PathSegments(torch.repeat_interleave(counts, output_size=segments.shape[1]), *segments)


def _walk(
    psi: Tensor, c: Tensor, endings: Endings, limits: Tensor, total: int, compiled: bool
) -> tuple[Tensor, Tensor]:
    segments = limits.new_zeros(3, total)
    arguments = (psi, c, torch.stack(endings), limits.contiguous(), segments)
    backend = backend_for(psi.device, compiled, TRIAL)
    if backend is Backend.NUMBA:
        return torch.from_numpy(cpu.walk(*(tensor.numpy() for tensor in arguments))), segments
    if backend is Backend.TRITON:
        with TRIAL.guarding(psi.device):
            from melodyhmm.semimarkov.recursions.tracing import triton

            return triton.walk(*arguments), segments
    return definition.walk(*arguments), segments


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng, shape = np.random.default_rng(0), (2, 9, 3, 2)
    psi, c = rng.integers(-1, 3, shape), np.minimum(rng.integers(1, 4, shape), np.arange(9)[:, None, None])
    psi[:, :4] = OUTSIDE
    ends = (rng.integers(*bounds, 50 * size) for bounds in ((0, 2), (1, 9), (-1, 3), (0, 2)))
    psi_there, c_there, *endings = (torch.as_tensor(table, device=device) for table in (psi, c, *ends))
    return trace(psi_there, c_there, Endings(*endings), compiled)


TRIAL = Trial("tracing", _trial)
