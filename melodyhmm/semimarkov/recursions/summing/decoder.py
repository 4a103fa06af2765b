"""One way to run the summing recursion, whichever device and kernel do the work."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.recursions.summing.cpu import summing_kernel
from melodyhmm.semimarkov.recursions.summing.definition import Definition
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE, Lattice, build_lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis


@torch.no_grad()
def decode(model: SummingModel, lattice: Lattice, compiled: bool = True) -> SummingTrellis:
    """Run the recursion: by a kernel if ``compiled``, and otherwise by the torch definition."""
    backend = backend_for(lattice.times.device, compiled, TRIAL)
    if backend is Backend.TRITON:
        with TRIAL.guarding(lattice.times.device):
            from melodyhmm.semimarkov.recursions.summing import triton

            return SummingTrellis(*triton.decode(model, lattice))
    if backend is not Backend.NUMBA:
        return Definition(model, lattice).decode()
    arguments: list = [tensor.contiguous().numpy() for tensor in (*lattice, *model.tables, model.longest)]
    arguments.append(model.free_start)
    return SummingTrellis(*map(torch.from_numpy, summing_kernel(*arguments)))


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng = np.random.default_rng(0)
    weights = (torch.as_tensor(-rng.random(shape), dtype=torch.float32) for shape in (3, (3, 3), (3, 5), (3, 6, 2)))
    kinds, sums = torch.full((3,), ANYWHERE, dtype=torch.int32), torch.tensor([True, False, True])
    tables = (*weights, sums, torch.ones(3).float(), kinds, kinds, torch.zeros(3, 2).float())
    model = SummingModel(
        **{field.name: table.to(device) for field, table in zip(fields(SummingModel), tables, strict=False)},
        free_start=True,
    )
    lattice = build_lattice([rng.integers(-1, 2, length) for length in (14 * size, 3)], pruned=False, longest_step=3)
    return [decode(model, lattice.to(device), compiled).alpha[0]]


TRIAL = Trial("summing", _trial)
