"""One way to run the drift recursion, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.cpu import drift_kernel
from melodyhmm.align.drift.definition import definition
from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances
from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.runtime.transfers import upload


def align(
    pattern: QueryNotes, reference: Reference, tolerances: Tolerances, device: torch.device, compiled: bool = True
) -> tuple[NDArray, NDArray]:
    """The float32 score and the last move of the best path to each cell, both ``[nodes, elements]``."""
    backend, tolerances = backend_for(device, compiled, TRIAL), Tolerances(*map(float, tolerances))
    if backend is Backend.NUMBA:
        return drift_kernel(pattern, reference, tolerances)
    (values, log_gaps, skip_costs), found = (upload(table, device) for table in reference), None
    if backend is Backend.TRITON:
        with TRIAL.guarding(device):
            from melodyhmm.align.drift import triton

            found = triton.align(pattern, values, log_gaps, skip_costs, tolerances)
    scores, moves = found or definition(pattern, values, log_gaps, skip_costs, tolerances)
    return scores.cpu().numpy(), moves.cpu().numpy()


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng, elements = np.random.default_rng(0), 200 * size
    moves = np.array(
        [(node, node - back, stride) for node in range(2, 6) for back in (1, 2) for stride in (1, 2)]
    ).T.copy()
    values, rewards, gaps, costs = (rng.random(count, np.float32) for count in (6, 6, 16, 16))
    reference = Reference(*(rng.random(shape, np.float32) for shape in (elements, (2, elements), (2, elements))))
    pattern = QueryNotes(values, rewards + 1, moves[0], moves[1], moves[2], gaps, costs)
    # Rounding can turn a near tie, after which the paths differ. So only the shortest paths are compared.
    scores, chosen = align(pattern, reference, Tolerances(0.3, 1.5, 0.2, 1.2, 0.8, 0.2, 0.4), device, compiled)
    return scores[: 6 if size == 1 else 3], chosen[: 6 if size == 1 else 0]


TRIAL = Trial("drift", _trial)
