"""One way to run ``definition.sift``, whichever device and kernel do the work."""

import torch
from numpy.typing import NDArray

from melodyhmm.devices import Backend, backend_for
from melodyhmm.semimarkov.recursions.sieve import cpu, definition
from melodyhmm.semimarkov.recursions.sieve.ladders import Ladders


def sift(evidence: NDArray, ladders: Ladders, device: torch.device, compiled: bool = True) -> tuple[NDArray, NDArray]:
    if (backend := backend_for(device, compiled)) is Backend.NUMBA:
        return cpu.sift(evidence, ladders, ladders.longest)
    run = definition.sift
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.recursions.sieve.triton import sift as run
    scores, shifts = run(torch.as_tensor(evidence, device=device), ladders)
    return scores.cpu().numpy(), shifts.cpu().numpy()
