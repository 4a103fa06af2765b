"""One way to run the summing recursion, whichever device and kernel do the work."""

import torch

from melodyhmm.devices import Backend, backend_for
from melodyhmm.semimarkov.recursions.summing.cpu import summing_kernel
from melodyhmm.semimarkov.recursions.summing.definition import Definition
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis


@torch.no_grad()
def decode(model: SummingModel, lattice: Lattice, compiled: bool = True) -> SummingTrellis:
    """Run the recursion: by a kernel if ``compiled``, and otherwise by the torch definition."""
    backend = backend_for(lattice.times.device, compiled)
    if backend is Backend.TORCH:
        return Definition(model, lattice).decode()
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.recursions.summing import triton

        return SummingTrellis(*triton.decode(model, lattice))
    arguments: list = [tensor.contiguous().numpy() for tensor in (*lattice, *model.tables, model.longest)]
    arguments.append(model.free_start)
    return SummingTrellis(*map(torch.from_numpy, summing_kernel(*arguments)))
