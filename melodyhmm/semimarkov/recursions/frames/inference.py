"""Run the frame recursion on whichever back end suits the device: a numba kernel, a Triton kernel or the definition.

All tensors must be contiguous. ``compiled=False`` asks for the definition, against which the kernels are checked.

``alpha`` and ``enter`` are the log sums over the paths that end, and that begin, a segment of a state at a boundary.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, log_sum, normalise, widest_float
from melodyhmm.semimarkov.recursions.frames import cpu, cpu_sums, definition
from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials
from melodyhmm.semimarkov.recursions.tracing.tracer import best_endings, trace
from melodyhmm.semimarkov.recursions.trellis import PathSegments, Trellis


def forward(tables: Potentials, extents: Extents, compiled: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """Sum the scores of all paths through each sequence.

    Returns:
        The ``[batch]`` log sums, and alpha and enter for ``backward``, each ``[batch, boundaries, states]``. The
        definition's gradient does not read those two, so the definition leaves them zero.
    """
    device = tables.frames.device
    backend = backend_for(device, compiled, TRIAL)
    if backend is not Backend.TORCH:
        with TRIAL.guarding(device, backend):
            if backend is Backend.NUMBA:
                alpha, enter = _run_on_cpu(cpu_sums.forward, *_all_but_final(tables), *extents)
            else:
                from melodyhmm.semimarkov.recursions.frames import triton_sums

                alpha, enter = triton_sums.forward(tables, extents)
            return log_sum(definition.ending_scores(alpha, tables, extents), 1), alpha, enter

    batch, frame_count, states = tables.frames.shape
    unused = tables.frames.new_zeros(batch, frame_count + 1, states)
    return definition.log_partition(tables, extents), unused, unused.clone()


def backward(
    tables: Potentials, extents: Extents, alpha: Tensor, enter: Tensor, weights: Tensor, compiled: bool = True
) -> Potentials:
    """Count how often the paths of ``forward`` use each potential, with ``[batch]`` ``weights`` for the sequences.

    ``alpha`` and ``enter`` are what ``forward`` returned. The counts have the shapes of ``tables``, and are the
    gradient of the weighted sum of its log sums.
    """
    device = tables.frames.device
    backend = backend_for(device, compiled, TRIAL)
    if backend is not Backend.TORCH:
        with TRIAL.guarding(device, backend):
            endings = normalise(definition.ending_scores(alpha, tables, extents)).exp() * weights[:, None]
            if backend is Backend.NUMBA:
                scores = (tables.transitions, tables.durations, tables.staying, tables.frames)
                counts = _run_on_cpu(cpu_sums.backward, *scores, *extents, alpha, enter, endings)
            else:
                from melodyhmm.semimarkov.recursions.frames import triton_sums

                counts = triton_sums.backward(tables, extents, alpha, enter, endings)
            transitions, durations, staying, boundaries, frames = counts
            # A segment that begins at the first frame is its path's first.
            initial = _sum_in_order(boundaries[:, :1].flatten(0, 1))
            return Potentials(initial, transitions, endings.sum(0), durations, staying, boundaries, frames)
    return definition.gradient(tables, extents, weights)


def viterbi(tables: Potentials, extents: Extents, compiled: bool = True) -> Trellis:
    """Find the best way to end each state at each boundary."""
    device = tables.frames.device
    backend = backend_for(device, compiled, TRIAL)
    if backend is Backend.NUMBA:
        return Trellis(*_run_on_cpu(cpu.viterbi, *_all_but_final(tables), *extents))
    if backend is Backend.TRITON:
        with TRIAL.guarding(device):
            from melodyhmm.semimarkov.recursions.frames import triton

            return triton.viterbi(tables, extents)
    return definition.viterbi(tables, extents)


def best_paths(tables: Potentials, extents: Extents) -> tuple[Tensor, PathSegments]:
    """Return the ``[batch]`` scores and the segments of each sequence's best path."""
    # The tracer takes an axis of variants of each state, and this recursion has one variant.
    alpha, psi, c = (table[..., None] for table in viterbi(tables, extents))
    rows = torch.arange(len(alpha), device=alpha.device)
    scores, endings = best_endings(alpha, tables.final[:, None], rows, extents.lengths)
    return scores, trace(psi, c, endings)


def _all_but_final(tables: Potentials) -> tuple[Tensor, ...]:
    """Return the tables that the CPU kernels read, in the order of their arguments."""
    return tables.initial, tables.transitions, tables.durations, tables.staying, tables.boundaries, tables.frames


def _run_on_cpu(kernel: Callable[..., Any], *tensors: Tensor) -> list[Tensor]:
    """Call a numba kernel with tensors, which share their memory with its arrays."""
    arrays = kernel(*(tensor.detach().numpy() for tensor in tensors))
    return [torch.from_numpy(array) for array in arrays]


def _sum_in_order(rows: Tensor) -> Tensor:
    """Add up the rows one after another, as the kernels do for the other counts. ``sum`` rounds differently."""
    return rows.cumsum(0)[-1:].sum(0)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Run all three kernels on a small random case, so that they can be compared with the definition.

    State 0 may last for any time, and a segment must begin at frame 3. The longer sequence has ``9 * size`` frames.
    """
    rng = np.random.default_rng(0)
    frame_count = 9 * size
    by_frame = (2, frame_count, 3)
    shapes = (3, (3, 3), 3, (2, 3, 5), 3, by_frame, by_frame)
    initial, transitions, final, durations, staying, boundaries, frames = (rng.normal(size=shape) for shape in shapes)
    staying[1:] = IMPOSSIBLE
    durations[1, 0, 0] = durations[0, 0, 0]
    durations[:, 0, 1:] = IMPOSSIBLE
    reaches = np.tile(np.arange(1, frame_count + 1), (2, 1))
    reaches[:, 3:] -= 3

    arrays = (initial, transitions, final, durations, staying, boundaries, frames)
    tables = Potentials(*(torch.as_tensor(array, dtype=widest_float(device), device=device) for array in arrays))
    extents = Extents(torch.tensor([frame_count, 4], device=device), torch.as_tensor(reaches, device=device))
    scores, alpha, enter = forward(tables, extents, compiled)
    counts = backward(tables, extents, alpha, enter, torch.ones_like(scores), compiled)
    trellis = viterbi(tables, extents, compiled)
    return [scores, *counts, *(table[0, 1:] for table in trellis)]


TRIAL = Trial("frames", _trial)
