"""One way to run ``definition.scan``, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.chain.cpu import running_sums
from melodyhmm.align.prefilter import cpu, definition
from melodyhmm.align.prefilter.templates import Templates
from melodyhmm.runtime.devices import Backend, Trial, backend_for


def scan(sums: NDArray, templates: Templates, device: torch.device, compiled: bool = True) -> tuple[NDArray, NDArray]:
    """``sums`` are the ``running_sums`` of the salience."""
    if (backend := backend_for(device, compiled, TRIAL)) is Backend.NUMBA:
        return cpu.scan(sums, templates, templates.longest)
    run = definition.scan
    if backend is Backend.TRITON:
        from melodyhmm.align.prefilter.triton import scan as run
    scores, shifts = run(torch.as_tensor(np.diff(sums).astype(np.uint8).T, device=device), templates)
    return scores.cpu().numpy(), shifts.cpu().numpy()


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng = np.random.default_rng(0)
    lengths, spans, gains = (np.sort(rng.integers(1, most, (5, 3))) for most in (9, 8, 18))
    templates = Templates(
        *(np.array(table, np.int32) for table in ([0, 5], range(5), lengths, spans, gains, [[3, 9, 3]], [2]))
    )
    return scan(running_sums(rng.integers(64, size=(300 * size, 3), dtype=np.uint8)), templates, device, compiled)


TRIAL = Trial("prefilter", _trial)
