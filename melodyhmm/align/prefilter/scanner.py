"""Run the prefilter's recursion on the device where the sums lie, by whichever kernel suits it.

A *template* is a melody as a chain of notes. A *row* of the salience is one band of pitch, a *shift* transposes a
template by so many rows, and times are *boundaries* between frames. ``definition`` has the equations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.scanner import running_sums
from melodyhmm.align.prefilter import cpu, definition
from melodyhmm.align.prefilter.templates import PaddedTemplates, Templates
from melodyhmm.runtime.devices import Backend, Trial, backend_for, runs_kernels, slices
from melodyhmm.runtime.transfers import upload

_BYTES_PER_CELL = 16  # of the torch definition's temporaries; Triton needs 2


def coarse_sums(sums: Tensor, pooled: int) -> Tensor:
    """Make running sums coarser in pitch and in time.

    A coarse frame is the mean of ``pooled`` frames. A coarse row has, in each such frame, the greater of two rows.
    This has no CPU kernel, since one would save only about 1% of a search.

    Args:
        sums: ``[rows, frames + 1]`` int16 running sums of salience.
        pooled: The frames that become one.

    Returns:
        ``[rows // 2, frames // pooled + 1]`` int16 running sums.
    """
    pooled_totals = sums[:, ::pooled].diff()
    greater_of_two = pooled_totals.unflatten(0, (-1, 2)).amax(dim=1).int()
    means = greater_of_two * (256 // pooled + 1) >> 8  # about a division by `pooled`, in fixed point
    return F.pad(means.cumsum(1, dtype=torch.int32).short(), (1, 0))


def scan(sums: Tensor, templates: Templates, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """Find each template's best score that ends at each boundary, at any shift of the rows.

    Args:
        sums: ``[rows, frames + 1]`` int16 running sums of salience.
        templates: The chains to run.
        compiled: Whether to use a kernel, or else the torch definition.

    Returns:
        The scores, and the first shift that reaches each. Both are ``[templates, frames + 1]`` uint8.
    """
    lead_in = templates.longest
    if runs_kernels(sums.device, compiled):
        cpu_scores, cpu_shifts = cpu.scan(sums.numpy(), templates, lead_in)
        return torch.from_numpy(cpu_scores), torch.from_numpy(cpu_shifts)

    levels = definition.level_tables(sums, lead_in)
    padded = PaddedTemplates.of(templates, sums.device)
    rates = templates.lengths.shape[1]
    bytes_a_template = _BYTES_PER_CELL * rates * levels[0].numel()
    pieces = []
    for numbers in slices(len(padded.rows), sums.device, bytes_a_template):
        gamma = _forward(levels, padded.take(numbers), compiled)
        scores, shifts = gamma.amax(dim=1)[..., lead_in:].max(dim=1)
        pieces.append(torch.stack((scores, shifts.byte())))
    scores, shifts = torch.cat(pieces, dim=1)
    return scores, shifts


def _forward(levels: Tensor, templates: PaddedTemplates, compiled: bool) -> Tensor:
    """Run ``definition.forward``, or Triton's kernel in its place where that works."""
    if backend_for(levels.device, compiled, TRIAL) is Backend.TRITON:
        with TRIAL.guarding(levels.device):
            from melodyhmm.align.prefilter import triton

            return triton.forward(levels, templates)
    return definition.forward(levels, templates)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Scan seeded random salience with two templates, as the test case on which kernels and definition must agree."""
    rng = np.random.default_rng(0)
    nodes_by_rates = (5, 3)
    templates = Templates(
        first_node=np.array([0, 3, 5], np.int32),
        rows=np.arange(5, dtype=np.int32),
        lengths=np.sort(rng.integers(1, 9, nodes_by_rates)).astype(np.int32),
        spans=np.sort(rng.integers(1, 8, nodes_by_rates)).astype(np.int32),
        gains=np.sort(rng.integers(1, 18, nodes_by_rates)).astype(np.int32),
        start_scores=np.array([[3, 9, 3], [5, 5, 0]], np.int32),
        move_costs=np.array([2, 3], np.int32),
        bars=np.array([0, 7, 0, 0, 0], np.int32),
    )
    salience = upload(rng.integers(64, size=(400 * size, 4), dtype=np.uint8), device)
    sums = coarse_sums(running_sums(salience, compiled), pooled=2)
    with_moves = scan(sums, templates, compiled)
    with_free_rates = scan(sums, templates._replace(free=True), compiled)
    return [*with_moves, *with_free_rates]


TRIAL = Trial("prefilter", _trial)
