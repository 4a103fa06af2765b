"""``definition.viterbi``, compiled for the CPU.

States are the innermost axis of every table, and a vector holds several of them. The working rows are therefore padded
to whole vectors, and they hold the numbers of states and the lengths of segments as floats.

``enter`` is the best score of beginning a state at a boundary, and ``source`` is the state that has then just ended.
Both are kept in a *ring*: a buffer of the latest boundaries, in which boundary ``t`` has the row ``t`` modulo its size.
An *open* state is one that may last for any time.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import FLOAT_LANES, load, splat_like, store, where_less
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE

# A graph that allows more than this share of all transitions is vectorised along the rows of its table.
# A sparser one goes through a list of its edges.
_DENSE_SHARE = 0.2


@kernel()
def viterbi(
    initial: NDArray,
    transitions: NDArray,
    durations: NDArray,
    staying: NDArray,
    boundaries: NDArray,
    frames: NDArray,
    lengths: NDArray,
    reaches: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Find the best way to end each state at each boundary.

    The arguments are the fields of ``Potentials``, without ``final``, and of ``Extents``.

    Returns:
        The alpha, psi and c of a ``Trellis``, each ``[batch, frames + 1, states]``: the best path's score, the state
        before, and the frames spent in the state.
    """
    batch, frame_count, states = frames.shape
    longest = durations.shape[2]
    alpha = np.full((batch, frame_count + 1, states), -np.inf, frames.dtype)
    psi = np.full(alpha.shape, OUTSIDE, np.int32)
    c = np.ones(alpha.shape, np.int32)

    # No segment reaches back farther than this ring of recent boundaries, which stays in the cache.
    ring = 2
    while ring <= min(longest, frame_count):
        ring *= 2
    wrap = ring - 1
    width = (states + FLOAT_LANES - 1) // FLOAT_LANES * FLOAT_LANES
    enter = np.zeros((ring, width), frames.dtype)
    source = np.empty_like(enter)
    recent_frames = np.zeros_like(enter)
    best = np.empty(width, frames.dtype)
    best_length = np.empty_like(best)

    wide_durations = np.zeros((2, longest, width), frames.dtype)
    wide_durations[:, :, :states] = durations.transpose(0, 2, 1)
    open_states = np.flatnonzero(staying > -np.inf)
    first_edge, origins, edge_scores = _edge_list(transitions)
    is_dense = len(origins) > _DENSE_SHARE * states**2
    wide_transitions = np.zeros((states if is_dense else 0, width), frames.dtype)
    wide_transitions[:, :states] = transitions[: len(wide_transitions)]

    for row in range(batch):
        enter[0, :states] = initial
        source[0] = OUTSIDE
        for t in range(1, lengths[row] + 1):
            latest = (t - 1) & wrap
            for j in range(states):
                recent_frames[latest, j] = frames[row, t - 1, j]
                enter[latest, j] += boundaries[row, t - 1, j]

            reach = reaches[row, t - 1]
            table = wide_durations[int(t == lengths[row])]  # a sequence's last segment has the second table
            _best_segments(t, reach, enter, recent_frames, table, best, best_length)
            for j in range(states):
                alpha[row, t, j] = best[j]
                c[row, t, j] = best_length[j]
                psi[row, t, j] = source[(t - int(best_length[j])) & wrap, j]

            for state in open_states:
                stayed = alpha[row, t - 1, state] + (staying[state] + frames[row, t - 1, state])
                if reach > 1 and stayed > best[state]:
                    best[state] = stayed
                    alpha[row, t, state] = stayed
                    c[row, t, state] = c[row, t - 1, state] + 1
                    psi[row, t, state] = psi[row, t - 1, state]

            if is_dense:
                _enter_by_rows(best, wide_transitions, enter[t & wrap], source[t & wrap])
            else:
                _enter_by_edges(best[:states], first_edge, origins, edge_scores, enter[t & wrap], source[t & wrap])
    return alpha, psi, c


@kernel()
def _edge_list(transitions: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """List the allowed transitions, or edges, in the order of the states that they lead to.

    The indices are unsigned, which spares numba's test for negative ones.

    Returns:
        ``first_edge``, ``[states + 1]``, and each edge's origin and score, ``[edges]``. The edges into state j are
        those from ``first_edge[j]`` to before ``first_edge[j + 1]``.
    """
    targets, origins = np.nonzero(-np.inf < transitions.T)
    first_edge = np.searchsorted(targets, np.arange(len(transitions) + 1))
    scores = np.empty(len(origins), transitions.dtype)
    for edge in range(len(origins)):
        scores[edge] = transitions[origins[edge], targets[edge]]
    return first_edge.astype(np.uint32), origins.astype(np.uint32), scores


@kernel(inline="always")
def _best_segments(
    t: int, reach: int, enter: NDArray, recent_frames: NDArray, durations: NDArray, best: NDArray, best_length: NDArray
) -> None:
    """Find each state's best segment that ends at boundary ``t``. The shortest of equals wins.

    Args:
        t: The boundary.
        reach: The most frames that a segment can have there.
        enter: ``[ring, width]``, the scores of beginning each state. ``width`` is the padded number of states.
        recent_frames: ``[ring, width]``, the frames' potentials.
        durations: ``[longest, width]``, the scores of 1 to ``longest`` frames.
        best: ``[width]``, which is filled with the best scores.
        best_length: ``[width]``, which is filled with those segments' numbers of frames.
    """
    ring, width = enter.shape
    one = splat_like(1, best)
    for j in range(0, width, FLOAT_LANES):
        frame_sum = splat_like(0, best)
        record = splat_like(-np.inf, best)
        winner = one
        length = one
        for back in range(min(reach, len(durations))):
            start = ((t - 1 - back) & (ring - 1)) * width + j
            frame_sum = frame_sum + load(recent_frames, start)
            score = load(enter, start) + (frame_sum + load(durations, back * width + j))
            winner = where_less(record, score, length, winner)
            record = where_less(record, score, score, record)
            length = length + one
        store(best, j, record)
        store(best_length, j, winner)


@kernel(inline="always")
def _enter_by_rows(ended: NDArray, transitions: NDArray, entering: NDArray, came_from: NDArray) -> None:
    """Find the best way to enter each state at one boundary, from a dense ``[states, width]`` table of transitions.

    ``ended`` is the score of ending each state there. ``entering`` is filled with the best scores, and ``came_from``
    with the states that give them. All three are ``[width]``, the padded number of states.
    """
    states, width = transitions.shape
    one = splat_like(1, ended)
    for j in range(0, width, FLOAT_LANES):
        record = splat_like(-np.inf, ended)
        winner = splat_like(OUTSIDE, ended)
        origin = splat_like(0, ended)
        for i in range(states):
            score = splat_like(ended[i], ended) + load(transitions, i * width + j)
            winner = where_less(record, score, origin, winner)
            record = where_less(record, score, score, record)
            origin = origin + one
        store(entering, j, record)
        store(came_from, j, winner)


@kernel(inline="always")
def _enter_by_edges(
    ended: NDArray, first_edge: NDArray, origins: NDArray, scores: NDArray, entering: NDArray, came_from: NDArray
) -> None:
    """Do the work of ``_enter_by_rows`` from the tables of ``_edge_list``."""
    entering[:] = -np.inf
    for j in range(len(ended)):
        record = entering[j]
        winner = np.int32(OUTSIDE)
        for edge in range(first_edge[j], first_edge[j + 1]):
            score = ended[origins[edge]] + scores[edge]
            winner = np.int32(origins[edge]) if score > record else winner
            record = max(record, score)
        entering[j] = record
        came_from[j] = winner
