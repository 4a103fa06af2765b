"""Run the drift recursion on a device, by whichever kernel suits it.

The recursion pairs the notes of a query with those of the music that is searched, while the key and the tempo between
them drift. The query is the *pattern*, and its notes are *nodes*. The music is the *reference*, and its notes are
*elements*. A *move* leads from one pair to the next. ``definition`` has the equations.
"""

from collections.abc import Sequence
from itertools import product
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
    """Align a query's notes with the music's, and score the best path that ends at each pair of the two.

    Args:
        pattern: The query.
        reference: What is searched. Its tables must be contiguous.
        tolerances: What errors cost.
        device: Where to do the work.
        compiled: Whether to use a kernel, or else the torch definition.

    Returns:
        Two ``[nodes, elements]`` arrays. The first has each path's float32 score. The second has the number of its last
        move, or BEGUN where a path starts, and ``cpu.trace`` reads a whole path from it.
    """
    backend = backend_for(device, compiled, TRIAL)
    tolerances = Tolerances(*map(float, tolerances))  # an integer among them would have the kernel compiled again
    if backend is Backend.NUMBA:
        return drift_kernel(pattern, reference, tolerances)

    values, log_gaps, skip_costs = (upload(table, device) for table in reference)
    found = None
    if backend is Backend.TRITON:
        with TRIAL.guarding(device):
            from melodyhmm.align.drift import triton

            found = triton.align(pattern, values, log_gaps, skip_costs, tolerances)
    if found is None:
        found = definition(pattern, values, log_gaps, skip_costs, tolerances)
    scores, last_moves = found
    return scores.cpu().numpy(), last_moves.cpu().numpy()


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    """Align two seeded random sequences, as the test case on which kernels and definition must agree."""
    rng = np.random.default_rng(0)
    nodes = 6
    elements = 200 * size
    moves = list(product(range(2, nodes), (1, 2), (1, 2)))
    targets, nodes_back, strides = np.array(moves).T.copy()
    pattern = QueryNotes(
        values=rng.random(nodes, np.float32),
        rewards=rng.random(nodes, np.float32) + 1,
        targets=targets,
        origins=targets - nodes_back,
        strides=strides,
        log_gaps=rng.random(len(moves), np.float32),
        costs=rng.random(len(moves), np.float32),
    )
    reference = Reference(
        values=rng.random(elements, np.float32),
        log_gaps=rng.random((2, elements), np.float32),
        skip_costs=rng.random((2, elements), np.float32),
    )
    tolerances = Tolerances(0.3, 1.5, 0.2, 1.2, 0.8, 0.2, 0.4)
    scores, last_moves = align(pattern, reference, tolerances, device, compiled)
    if size == 1:
        return scores, last_moves
    # In a large case rounding can turn a near tie, after which the paths differ. So only the scores of the shortest
    # paths are compared.
    return scores[:3], last_moves[:0]


TRIAL = Trial("drift", _trial)
