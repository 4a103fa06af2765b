"""``definition.viterbi`` for CUDA devices, in the tiles of ``segments/triton.py``."""

import torch
import triton
import triton.language as tl

from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials
from melodyhmm.semimarkov.recursions.segments.triton import (
    NO_SCORE,
    empty_tables,
    enter_states,
    incoming_edges,
    keep_best,
    tile_shape,
)
from melodyhmm.semimarkov.recursions.trellis import Trellis


@triton.jit
def viterbi_kernel(
    alpha: tl.tensor,
    psi: tl.tensor,
    c: tl.tensor,
    enter: tl.tensor,
    source: tl.tensor,
    initial: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    durations: tl.tensor,
    staying: tl.tensor,
    boundaries: tl.tensor,
    frames: tl.tensor,
    lengths: tl.tensor,
    reaches: tl.tensor,
    edges: tl.tensor,
    longest: tl.tensor,
    frame_count: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Fill one sequence's ``alpha``, ``psi`` and ``c``: the best way to end each state at each boundary.

    Those tables are ``[batch, frame_count + 1, states]``. So are ``enter`` and ``source``, which are room for the best
    score of beginning a state and for the state before it. ``initial`` to ``reaches`` are the fields of ``Potentials``
    and ``Extents``, except that ``durations`` is ``[2, longest, states]``, and the transitions are the
    ``[edges, states]`` lists of ``incoming_edges``.
    """
    row = tl.program_id(0).to(tl.int64)
    j = tl.arange(0, STATES)
    is_state = j < states
    length = tl.load(lengths + row)
    first_frame = row * frame_count * states
    first_cell = row * (frame_count + 1) * states
    staying_score = tl.load(staying + j, is_state, NO_SCORE)
    nowhere = tl.full([STATES], NO_SCORE, alpha.dtype.element_ty)

    start = tl.load(initial + j, is_state, NO_SCORE)
    here = first_cell
    enter_states(alpha + here, enter + here, source + here, start, origins, edge_scores, edges, states, TILE, STATES)

    best = nowhere
    best_length = tl.full([STATES], 1, tl.int32)
    t = tl.full([], 1, tl.int64)
    while t <= length:
        allowed = tl.load(reaches + row * frame_count + t - 1)
        frame = tl.load(frames + first_frame + (t - 1) * states + j, is_state, 0)
        # A state that may last for any time can add this frame to its best segment so far.
        stayed = tl.where(allowed > 1, best + (staying_score + frame), nowhere)
        stayed_length = best_length + 1

        # A sequence's last segment has the second table of durations.
        table = durations + (t == length).to(tl.int64) * longest * states
        reach = tl.minimum(allowed, longest)
        best = nowhere
        best_length = tl.full([STATES], 1, tl.int32)
        frame_sum = tl.zeros_like(nowhere)
        shortest = 1
        while shortest <= reach:
            steps = shortest + tl.arange(0, TILE)[:, None]
            began = (t - steps) * states + j[None, :]
            is_real = (steps <= reach) & is_state[None, :]
            tile = tl.load(frames + first_frame + began, is_real, 0)
            duration = tl.load(table + (steps - 1) * states + j[None, :], is_real, NO_SCORE)
            boundary = tl.load(boundaries + first_frame + began, is_real, 0)
            entering = tl.load(enter + first_cell + began, is_real, 0) + boundary
            scores = entering + (frame_sum[None, :] + tl.cumsum(tile, 0) + duration)
            best, best_length = keep_best(best, best_length, scores, steps)
            frame_sum += tl.sum(tile, 0)
            shortest += TILE
        best_length = tl.where(stayed > best, stayed_length, best_length)
        best = tl.maximum(best, stayed)

        here = first_cell + t * states
        came_from = tl.load(source + here - best_length * states + j, is_state)
        tl.store(alpha + here + j, best, is_state)
        tl.store(c + here + j, best_length, is_state)
        tl.store(psi + here + j, came_from, is_state)
        enter_states(
            alpha + here, enter + here, source + here, nowhere, origins, edge_scores, edges, states, TILE, STATES
        )
        t += 1


def viterbi(tables: Potentials, extents: Extents) -> Trellis:
    """Find the best way to end each state at each boundary, with one program for each sequence."""
    batch, frame_count, states = tables.frames.shape
    longest = tables.durations.shape[2]
    alpha, psi, c, enter, source = empty_tables((batch, frame_count + 1, states), tables.frames)
    origins, edge_scores = incoming_edges(tables.transitions)
    durations = tables.durations.transpose(1, 2).contiguous()

    results = (alpha, psi, c, enter, source)
    model = (tables.initial, origins, edge_scores, durations, tables.staying)
    sizes = (len(origins), longest, frame_count, states, *tile_shape(states))
    with torch.cuda.device_of(tables.frames):
        viterbi_kernel[(batch,)](*results, *model, tables.boundaries, tables.frames, *extents, *sizes)
    return Trellis(alpha, psi, c)
