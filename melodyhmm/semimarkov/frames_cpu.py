"""``recursion.viterbi`` over frame segments, compiled for the CPU."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from melodyhmm.semimarkov.trellis import OUTSIDE

_DENSE_SHARE = 0.2  # of all transitions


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
    # No segment reaches back farther than this ring of recent boundaries, which stays in the cache.
    ring = 2
    while ring <= min(len(durations), frames):
        ring *= 2
    enter, source = np.empty((ring, states), emissions.dtype), np.empty((ring, states), np.int32)
    # In scratch rows of its own, the compiler knows that the hot loop's stores touch nothing that it reads.
    emitted, best = np.empty(states, emissions.dtype), np.empty(states, emissions.dtype)
    best_length = np.empty(states, np.int32)
    # A dense graph is vectorised along the rows of its table, and a sparse one goes through a list of its edges.
    targets, origins = np.nonzero(-np.inf < transitions.T)
    is_dense, origins = len(origins) > _DENSE_SHARE * states**2, origins.astype(np.uint32)
    first_edge = np.searchsorted(targets, np.arange(states + 1)).astype(np.uint32)
    edge_scores = np.array([transitions[origins[edge], targets[edge]] for edge in range(len(origins))])
    for row in range(batch):
        enter[0], source[0] = initial, OUTSIDE
        for t in range(1, lengths[row] + 1):
            table = last_durations if t == lengths[row] else durations
            emitted[:], best[:], best_length[:] = 0, -np.inf, 1
            for length in range(1, min(t, len(table)) + 1):
                slot = (t - length) & (ring - 1)
                for j in range(states):
                    emitted[j] += emissions[row, t - length, j]
                    score = enter[slot, j] + (emitted[j] + table[length - 1, j])
                    # Lengths only grow, so a maximum keeps the last winner's, with no branch.
                    best_length[j] = max(best_length[j], np.int32(length * (score > best[j])))
                    best[j] = max(best[j], score)
            for j in range(states):
                alpha[row, t, j], c[row, t, j] = best[j], best_length[j]
                psi[row, t, j] = source[(t - best_length[j]) & (ring - 1), j]
            entering, came_from = enter[t & (ring - 1)], source[t & (ring - 1)]
            if is_dense:
                _enter_by_rows(best, transitions, entering, came_from)
            else:
                _enter_by_edges(best, first_edge, origins, edge_scores, entering, came_from)
    return alpha, psi, c


@njit(cache=True, nogil=True, inline="always")
def _enter_by_rows(ended: NDArray, transitions: NDArray, entering: NDArray, came_from: NDArray) -> None:
    entering[:], came_from[:] = -np.inf, OUTSIDE
    for i in range(len(ended)):
        own = ended[i]
        for j in range(len(ended)):
            score = own + transitions[i, j]
            better = score > entering[j]
            came_from[j] = np.int32(i) if better else came_from[j]
            entering[j] = score if better else entering[j]


@njit(cache=True, nogil=True, inline="always")
def _enter_by_edges(
    ended: NDArray, first_edge: NDArray, origins: NDArray, scores: NDArray, entering: NDArray, came_from: NDArray
) -> None:
    """The indices are unsigned, which spares numba's test for negative ones."""
    entering[:] = -np.inf
    for j in range(len(ended)):
        best, origin = entering[j], np.int32(OUTSIDE)
        for edge in range(first_edge[j], first_edge[j + 1]):
            score = ended[origins[edge]] + scores[edge]
            origin = np.int32(origins[edge]) if score > best else origin
            best = max(best, score)
        entering[j], came_from[j] = best, origin
