"""Trace paths through a trellis, on its own device.

A trellis may hold several *variants* of each state, such as one for each tempo, and a path keeps to one variant. So
``alpha``, ``psi`` and ``c`` are ``[batch, boundaries, states, variants]`` here. For the best path that ends a state at
a boundary, they hold its log score, the state before, and the steps spent in the state.

``compiled=False`` asks for the torch definition in place of a kernel.
"""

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
    """Choose the best state and variant in which to end a path, at each of some boundaries.

    Args:
        alpha: The trellis's log scores.
        final: ``[states, variants]``, the log weights of ending.
        rows: ``[paths]``, each path's sequence in the batch.
        boundaries: ``[paths]``, the boundary at which it ends.

    Returns:
        The ``[paths]`` best scores, and their cells. Where there is no path, the state is ``OUTSIDE``.
    """
    variant_count = final.shape[1]
    scores, best = (alpha[rows, boundaries] + final).flatten(1).max(1)
    states = (best // variant_count).masked_fill(scores == IMPOSSIBLE, OUTSIDE)
    return scores, Endings(rows, boundaries, states, best % variant_count)


def first_boundaries(psi: Tensor, c: Tensor, endings: Endings) -> Tensor:
    """Find the ``[paths]`` boundaries at which the paths start, without making room for their segments."""
    _, boundaries = _measure(psi, c, endings, compiled=True)
    return boundaries


def trace(psi: Tensor, c: Tensor, endings: Endings, compiled: bool = True) -> PathSegments:
    """List the segments of the paths that lead to ``endings``. One walk counts them, and a second writes them down."""
    counts, _ = _measure(psi, c, endings, compiled)
    total = int(counts.sum())
    segments = counts.new_zeros(3, total)
    _walk(psi, c, endings, counts.cumsum(0), segments, compiled)
    paths = torch.repeat_interleave(counts, output_size=total)
    return PathSegments(paths, *segments)


def _measure(psi: Tensor, c: Tensor, endings: Endings, compiled: bool) -> Tensor:
    """Return each path's number of segments and its first boundary, ``[2, paths]``."""
    no_room = endings.rows.new_zeros(3, 0)
    unused_limits = endings.rows
    return _walk(psi, c, endings, unused_limits, no_room, compiled)


def _walk(psi: Tensor, c: Tensor, endings: Endings, limits: Tensor, segments: Tensor, compiled: bool) -> Tensor:
    """Run ``definition.walk``, which describes the arguments and the result, or its kernel for the device."""
    arguments = (psi, c, torch.stack(endings), limits.contiguous(), segments)
    backend = backend_for(psi.device, compiled, TRIAL)
    if backend is Backend.NUMBA:
        arrays = [tensor.numpy() for tensor in arguments]
        return torch.from_numpy(cpu.walk(*arrays))
    if backend is Backend.TRITON:
        with TRIAL.guarding(psi.device):
            from melodyhmm.semimarkov.recursions.tracing import triton

            return triton.walk(*arguments)
    return definition.walk(*arguments)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Trace ``50 * size`` random paths through random pointers, so that a kernel can be compared with the definition.

    No pointer leads to before the start.
    """
    rng = np.random.default_rng(0)
    shape = (2, 9, 3, 2)
    batch, boundaries, states, variants = shape
    longest = 3
    psi = rng.integers(OUTSIDE, states, shape)
    psi[:, : longest + 1] = OUTSIDE
    c = np.minimum(rng.integers(1, longest + 1, shape), np.arange(boundaries)[:, None, None])

    ranges = ((0, batch), (1, boundaries), (OUTSIDE, states), (0, variants))
    columns = [torch.as_tensor(rng.integers(low, high, 50 * size), device=device) for low, high in ranges]
    return trace(torch.as_tensor(psi, device=device), torch.as_tensor(c, device=device), Endings(*columns), compiled)


TRIAL = Trial("tracing", _trial)
