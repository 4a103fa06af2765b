"""One way to run the prefilter's recursion, on the device where the sums lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melodyhmm.align.chain.scanner import running_sums
from melodyhmm.align.prefilter import cpu, definition
from melodyhmm.align.prefilter.templates import Padded, Templates
from melodyhmm.runtime.devices import Backend, Trial, backend_for, runs_kernels, slices
from melodyhmm.runtime.transfers import upload

_BYTES_PER_CELL = 16  # of the torch definition's temporaries; Triton needs 2


def coarse_sums(sums: Tensor, pooled: int, compiled: bool = True) -> Tensor:
    if runs_kernels(sums.device, compiled):
        return torch.from_numpy(cpu.coarse_sums(sums.numpy(), pooled))
    return definition.coarse_sums(sums, pooled)


def scan(sums: Tensor, templates: Templates, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """The best score that ends at each boundary, and its first best shift: ``[templates, frames + 1]`` uint8."""
    if runs_kernels(sums.device, compiled):
        scores, shifts = map(torch.from_numpy, cpu.scan(sums.numpy(), templates, templates.longest))
        return scores, shifts
    levels, padded, found = definition.level_tables(sums, templates.longest), Padded.of(templates, sums.device), []
    cells = templates.lengths.shape[1] * levels[0].numel()
    for rows in slices(len(padded.rows), sums.device, _BYTES_PER_CELL * cells):
        gamma = _forward(levels, Padded(*(table[rows] for table in padded)), compiled)
        found.append(torch.stack([table.byte() for table in gamma.amax(1)[..., templates.longest :].max(1)]))
    scores, shifts = torch.cat(found, 1)
    return scores, shifts


def _forward(levels: Tensor, templates: Padded, compiled: bool) -> Tensor:
    if backend_for(levels.device, compiled, TRIAL) is Backend.TRITON:
        with TRIAL.guarding(levels.device):
            from melodyhmm.align.prefilter import triton

            return triton.forward(levels, templates)
    return definition.forward(levels, templates)


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng = np.random.default_rng(0)
    lengths, spans, gains = (np.sort(rng.integers(1, most, (5, 3))) for most in (9, 8, 18))
    tables = ([0, 3, 5], range(5), lengths, spans, gains, [[3, 9, 3], [5, 5, 0]], [2, 3], [0, 7, 0, 0, 0])
    arrays: list[Any] = [np.array(table, np.int32) for table in tables]
    salience = upload(rng.integers(64, size=(400 * size, 4), dtype=np.uint8), device)
    sums = coarse_sums(running_sums(salience, compiled), 2, compiled)
    return [table for free in (False, True) for table in scan(sums, Templates(*arrays)._replace(free=free), compiled)]


TRIAL = Trial("prefilter", _trial)
