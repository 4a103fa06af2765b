"""``definition.viterbi``, compiled for the CPU."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, splat_like, store, where_less
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE

_DENSE_SHARE = 0.2  # of all transitions


@kernel()
def viterbi_kernel(
    initial: NDArray, transitions: NDArray, durations: NDArray, emissions: NDArray, lengths: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return alpha, psi and c. Durations are ``[2, longest, states]``: states are innermost, and so vectorised."""
    (batch, frames, states), longest = emissions.shape, durations.shape[1]
    alpha = np.full((batch, frames + 1, states), -np.inf, emissions.dtype)
    psi = np.full(alpha.shape, OUTSIDE, np.int32)
    c = np.ones(alpha.shape, np.int32)
    # No segment reaches back farther than this ring of recent boundaries, which stays in the cache.
    ring = 2
    while ring <= min(longest, frames):
        ring *= 2
    width = -(-states // FLOAT_LANES) * FLOAT_LANES  # rows are whole vectors, and hold states and lengths as floats
    enter, emitted = np.zeros((ring, width), emissions.dtype), np.zeros((ring, width), emissions.dtype)
    source, tables = np.empty_like(enter), np.zeros((2, longest, width), emissions.dtype)
    tables[:, :, :states] = durations
    best, best_length = np.empty(width, emissions.dtype), np.empty(width, emissions.dtype)
    # A dense graph is vectorised along the rows of its table, and a sparse one goes through a list of its edges.
    targets, origins = np.nonzero(-np.inf < transitions.T)
    is_dense, origins = len(origins) > _DENSE_SHARE * states**2, origins.astype(np.uint32)
    first_edge = np.searchsorted(targets, np.arange(states + 1)).astype(np.uint32)
    edge_scores = np.array([transitions[origins[edge], targets[edge]] for edge in range(len(origins))])
    moves = np.zeros((states * is_dense, width), emissions.dtype)
    moves[:, :states] = transitions[: len(moves)]
    for row in range(batch):
        enter[0, :states], source[0] = initial, OUTSIDE
        for t in range(1, lengths[row] + 1):
            for j in range(states):
                emitted[(t - 1) & (ring - 1), j] = emissions[row, t - 1, j]
            _best_segments(t, enter, emitted, tables[int(t == lengths[row])], best, best_length)
            for j in range(states):
                alpha[row, t, j], c[row, t, j] = best[j], best_length[j]
                psi[row, t, j] = source[(t - int(best_length[j])) & (ring - 1), j]
            entering, came_from = enter[t & (ring - 1)], source[t & (ring - 1)]
            if is_dense:
                _enter_by_rows(best, moves, entering, came_from)
            else:
                _enter_by_edges(best[:states], first_edge, origins, edge_scores, entering, came_from)
    return alpha, psi, c


@kernel(inline="always")
def _best_segments(t: int, enter: NDArray, emitted: NDArray, table: NDArray, best: NDArray, lengths: NDArray) -> None:
    """Each state's best score and length for a segment that ends at ``t``. The shortest of equals wins."""
    (ring, width), one = enter.shape, splat_like(1, best)
    for j in range(0, width, FLOAT_LANES):
        total, record, winner, length = splat_like(0, best), splat_like(-np.inf, best), one, one
        for back in range(min(t, len(table))):
            start = ((t - 1 - back) & (ring - 1)) * width + j
            total = total + load(emitted, start)
            score = load(enter, start) + (total + load(table, back * width + j))
            winner, record = where_less(record, score, length, winner), where_less(record, score, score, record)
            length = length + one
        store(best, j, record)
        store(lengths, j, winner)


@kernel(inline="always")
def _enter_by_rows(ended: NDArray, transitions: NDArray, entering: NDArray, came_from: NDArray) -> None:
    (states, width), one = transitions.shape, splat_like(1, ended)
    for j in range(0, width, FLOAT_LANES):
        record, winner, origin = splat_like(-np.inf, ended), splat_like(OUTSIDE, ended), splat_like(0, ended)
        for i in range(states):
            score = splat_like(ended[i], ended) + load(transitions, i * width + j)
            winner, record = where_less(record, score, origin, winner), where_less(record, score, score, record)
            origin = origin + one
        store(entering, j, record)
        store(came_from, j, winner)


@kernel(inline="always")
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
