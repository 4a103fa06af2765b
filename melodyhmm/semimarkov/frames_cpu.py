"""``recursion.viterbi`` over frame segments, compiled for the CPU."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from melodyhmm.semimarkov.trellis import OUTSIDE


@njit(cache=True, nogil=True)
def viterbi_kernel(
    initial: NDArray,
    transitions: NDArray,
    durations: NDArray,
    last_durations: NDArray,
    emissions: NDArray,
    lengths: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return alpha, psi and c. Durations are ``[longest, states]``: states are innermost, and so vectorised."""
    batch, frames, states = emissions.shape
    alpha = np.full((batch, frames + 1, states), -np.inf, emissions.dtype)
    psi = np.full(alpha.shape, OUTSIDE, np.int32)
    c = np.ones(alpha.shape, np.int32)
    enter = np.empty((frames + 1, states), emissions.dtype)
    source = np.empty((frames + 1, states), np.int32)
    # In scratch rows of its own, the compiler knows that the hot loop's stores touch nothing that it reads.
    emitted, best, best_length = (
        np.empty(states, emissions.dtype),
        np.empty(states, emissions.dtype),
        np.empty(states, np.int32),
    )
    # Left-to-right graphs have short rows. Numba vectorises these loops only if their indices are unsigned.
    spans = np.zeros((states, 2), np.uint64)
    for i in range(states):
        targets = np.nonzero(transitions[i] > -np.inf)[0]
        if len(targets):
            spans[i, 0], spans[i, 1] = targets[0], targets[-1] + 1
    for row in range(batch):
        enter[:], source[:] = -np.inf, OUTSIDE
        enter[0] = initial
        for t in range(1, lengths[row] + 1):
            table = last_durations if t == lengths[row] else durations
            emitted[:], best[:], best_length[:] = 0, -np.inf, 1
            for length in range(1, min(t, len(table)) + 1):
                for j in range(states):
                    emitted[j] += emissions[row, t - length, j]
                    score = enter[t - length, j] + (emitted[j] + table[length - 1, j])
                    # Lengths only grow, so a maximum keeps the last winner's, with no branch.
                    best_length[j] = max(best_length[j], np.int32(length * (score > best[j])))
                    best[j] = max(best[j], score)
            entering, came_from = enter[t], source[t]
            for i in range(states):
                alpha[row, t, i], c[row, t, i] = best[i], best_length[i]
                psi[row, t, i] = source[t - best_length[i], i]
                ended, leaving = best[i], transitions[i]
                for j in range(spans[i, 0], spans[i, 1]):
                    score = ended + leaving[j]
                    better = score > entering[j]
                    came_from[j] = np.int32(i) if better else came_from[j]
                    entering[j] = score if better else entering[j]
    return alpha, psi, c
