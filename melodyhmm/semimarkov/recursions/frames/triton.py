"""``definition.viterbi`` for CUDA devices."""

import torch
import triton
import triton.language as tl
from torch import Tensor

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
    emissions: tl.tensor,
    lengths: tl.tensor,
    edges: tl.tensor,
    longest: tl.tensor,
    frames: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """``durations`` is ``[2, longest, states]``: the second table is for the segment that ends the sequence."""
    row = tl.program_id(0).to(tl.int64)
    j = tl.arange(0, STATES)
    length = tl.load(lengths + row)
    own_frames, row_start = emissions + row * frames * states, row * (frames + 1) * states
    nowhere = tl.full([STATES], NO_SCORE, alpha.dtype.element_ty)
    start = tl.load(initial + j, j < states, NO_SCORE)
    enter_states(
        alpha + row_start,
        enter + row_start,
        source + row_start,
        start,
        origins,
        edge_scores,
        edges,
        states,
        TILE,
        STATES,
    )
    t = tl.full([], 1, tl.int64)
    while t <= length:
        table = durations + (t == length).to(tl.int64) * longest * states
        best = nowhere
        spent = tl.full([STATES], 1, tl.int32)
        emitted = tl.zeros_like(nowhere)
        first = 1
        while (first <= t) & (first <= longest):
            steps = first + tl.arange(0, TILE)[:, None]
            at, real = (t - steps) * states + j[None, :], (steps <= t) & (steps <= longest) & (j < states)[None, :]
            tile = tl.load(own_frames + at, real, 0)
            duration = tl.load(table + (steps - 1) * states + j[None, :], real, NO_SCORE)
            scores = tl.load(enter + row_start + at, real, 0) + (emitted[None, :] + tl.cumsum(tile, 0) + duration)
            best, spent = keep_best(best, spent, scores, steps)
            emitted += tl.sum(tile, 0)
            first += TILE
        here = row_start + t * states
        tl.store(alpha + here + j, best, j < states)
        tl.store(c + here + j, spent, j < states)
        tl.store(psi + here + j, tl.load(source + here - spent * states + j, j < states), j < states)
        enter_states(
            alpha + here, enter + here, source + here, nowhere, origins, edge_scores, edges, states, TILE, STATES
        )
        t += 1


def viterbi(initial: Tensor, transitions: Tensor, durations: Tensor, emissions: Tensor, lengths: Tensor) -> Trellis:
    """As ``cpu.viterbi_kernel``."""
    batch, frames, states = emissions.shape
    tables, (origins, edge_scores) = empty_tables((batch, frames + 1, states), emissions), incoming_edges(transitions)
    model, sizes = (initial, origins, edge_scores, durations), (len(origins), durations.shape[1], frames, states)
    with torch.cuda.device_of(emissions):
        viterbi_kernel[(batch,)](*tables, *model, emissions, lengths, *sizes, *tile_shape(states))
    return Trellis(*tables[:3])
