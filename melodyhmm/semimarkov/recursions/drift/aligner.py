"""One way to run the drift recursion, whichever device and kernel do the work."""

import torch
from numpy.typing import NDArray

from melodyhmm.devices import Backend, backend_for
from melodyhmm.semimarkov.recursions.drift.cpu import drift_kernel
from melodyhmm.semimarkov.recursions.drift.definition import definition
from melodyhmm.semimarkov.recursions.drift.sequences import Pattern, Reference, Tolerances


def align(
    pattern: Pattern, reference: Reference, tolerances: Tolerances, device: torch.device, compiled: bool = True
) -> tuple[NDArray, NDArray]:
    """The float32 score and the last move of the best path to each cell, both ``[nodes, elements]``."""
    backend, tolerances = backend_for(device, compiled), Tolerances(*map(float, tolerances))
    if backend is Backend.NUMBA:
        return drift_kernel(pattern, reference, tolerances)
    run = definition
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.recursions.drift.triton import align as run
    values, log_gaps, skip_costs = (torch.as_tensor(table, device=device) for table in reference)
    scores, moves = run(pattern, values, log_gaps, skip_costs, tolerances)
    return scores.cpu().numpy(), moves.cpu().numpy()
