"""One way to run ``definition.sift``, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.recursions.sieve import cpu, definition
from melodyhmm.semimarkov.recursions.sieve.ladders import Ladders


def sift(evidence: NDArray, ladders: Ladders, device: torch.device, compiled: bool = True) -> tuple[NDArray, NDArray]:
    if (backend := backend_for(device, compiled, TRIAL)) is Backend.NUMBA:
        return cpu.sift(evidence, ladders, ladders.longest)
    run = definition.sift
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.recursions.sieve.triton import sift as run
    scores, shifts = run(torch.as_tensor(evidence, device=device), ladders)
    return scores.cpu().numpy(), shifts.cpu().numpy()


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng = np.random.default_rng(0)
    lengths, spans, gains = (np.sort(rng.integers(1, most, (5, 3))) for most in (9, 8, 18))
    ladders = Ladders(*(np.array(own, np.int32) for own in ([0, 5], range(5), lengths, spans, gains, [[3, 9, 3]], [2])))
    return sift(rng.integers(64, size=(300 * size, 3), dtype=np.uint8), ladders, device, compiled)


TRIAL = Trial("sieve", _trial)
