"""Run the summing recursion by whichever kernel suits the device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.recursions.summing import definition
from melodyhmm.semimarkov.recursions.summing.cpu import summing_kernel
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE, Lattice, build_lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis


@torch.no_grad()
def decode(model: SummingModel, lattice: Lattice, compiled: bool = True) -> SummingTrellis:
    """Run the recursion: by a kernel if ``compiled``, and otherwise by the torch definition."""
    device = lattice.times.device
    backend = backend_for(device, compiled, TRIAL)
    if backend is Backend.NUMBA:
        return _decode_on_cpu(model, lattice)
    if backend is Backend.TRITON:
        with TRIAL.guarding(device):  # if the kernel fails, the definition takes over
            from melodyhmm.semimarkov.recursions.summing import triton

            return triton.decode(model, lattice)
    return definition.decode(model, lattice)


def _decode_on_cpu(model: SummingModel, lattice: Lattice) -> SummingTrellis:
    """Call the numba kernel, which takes and gives NumPy arrays."""
    arguments: list[Any] = [tensor.contiguous().numpy() for tensor in (*lattice, *model.tables, model.longest)]
    arguments.append(model.free_start)
    arrays = summing_kernel(*arguments)
    return SummingTrellis(*map(torch.from_numpy, arrays))


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Decode random symbols with a small random model, so that a kernel can be compared with the definition."""
    rng = np.random.default_rng(0)
    states = 3
    variants = 2

    def random_potentials(*shape: int) -> Tensor:
        return torch.as_tensor(-rng.random(shape), dtype=torch.float32).to(device)

    anywhere = torch.full((states,), ANYWHERE, dtype=torch.int32).to(device)
    model = SummingModel(
        initial=random_potentials(states),
        transitions=random_potentials(states, states),
        emissions=random_potentials(states, 5),
        durations=random_potentials(states, 6, variants),
        sums=torch.tensor([True, False, True]).to(device),
        stray_cost=torch.ones(states, dtype=torch.float32).to(device),
        starts_at=anywhere,
        ends_at=anywhere,
        final=torch.zeros(states, variants, dtype=torch.float32).to(device),
        free_start=True,
    )
    sequences = [rng.integers(-1, 2, length) for length in (14 * size, 3)]
    lattice = build_lattice(sequences, pruned=False, longest_step=3)
    trellis = decode(model, lattice.to(device), compiled)
    return [trellis.alpha[0]]


TRIAL = Trial("summing", _trial)
