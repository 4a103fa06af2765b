"""``Definition.decode`` for CUDA devices. Each program decodes one variant of the model on one sequence."""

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
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel


@triton.jit
def summing_kernel(
    alpha: tl.tensor,
    psi: tl.tensor,
    c: tl.tensor,
    enter: tl.tensor,
    source: tl.tensor,
    s: tl.tensor,
    times: tl.tensor,
    symbols: tl.tensor,
    kinds: tl.tensor,
    lengths: tl.tensor,
    initial: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    emissions: tl.tensor,
    durations: tl.tensor,
    sums: tl.tensor,
    stray_cost: tl.tensor,
    starts_at: tl.tensor,
    ends_at: tl.tensor,
    edges: tl.tensor,
    widest: tl.tensor,
    longest: tl.tensor,
    boundaries: tl.tensor,
    states: tl.tensor,
    FREE_START: tl.constexpr,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Tables are ``[batch, variants, boundaries, states]``, ``emissions`` ``[symbols, states]``, and ``durations``
    ``[variants, longest, states]``.
    """
    row, variant = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    j = tl.arange(0, STATES)
    is_state = j < states
    times, symbols, kinds = times + row * boundaries, symbols + row * boundaries, kinds + row * boundaries
    row_start = (row * tl.num_programs(1) + variant) * boundaries * states
    by_symbol = emissions + widest * states + j[None, :]
    by_span = durations + (variant * longest - 1) * states + j[None, :]
    may_sum, cost = tl.load(sums + j, is_state, 0)[None, :] != 0, tl.load(stray_cost + j, is_state, 0)[None, :]
    start_kinds, end_kinds = tl.load(starts_at + j, is_state, 0)[None, :], tl.load(ends_at + j, is_state, 0)[None, :]
    nowhere = tl.full([STATES], NO_SCORE, alpha.dtype.element_ty)
    start = tl.load(initial + j, is_state, NO_SCORE)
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
    if not FREE_START:
        start = nowhere
    length = tl.load(lengths + row)
    t = tl.full([], 1, tl.int64)
    while t <= length:
        now, may_end = tl.load(times + t), (tl.load(kinds + t) & end_kinds) != 0
        best = nowhere
        choice = tl.full([STATES], 2, tl.int32)  # twice the steps spent, plus one if δ̂ won
        each_so_far = tl.zeros_like(nowhere)
        total_so_far = 0
        strayed_so_far = 0
        first = 1
        while (first <= t) & (now - tl.load(times + tl.maximum(t - first, 0)) <= longest):
            steps = first + tl.arange(0, TILE)
            began = tl.maximum(t - steps, 0)
            span, symbol = now - tl.load(times + began), tl.load(symbols + began)
            repeats = tl.load(times + began + 1) - tl.load(times + began)
            total = total_so_far + tl.cumsum(symbol * repeats, 0)
            strays = tl.where((symbol != 0) | (total != 0), repeats, 0)
            share = (strayed_so_far + tl.cumsum(strays, 0)).to(best.dtype) / span.to(best.dtype)
            tile = tl.load(by_symbol + symbol[:, None] * states, is_state[None, :], 0) * repeats[:, None]
            each = each_so_far[None, :] + tl.cumsum(tile, 0)
            can_sum = may_sum & (tl.abs(total) <= widest)[:, None]
            summed = tl.load(by_symbol + total[:, None] * states, can_sum, NO_SCORE) - cost * share[:, None]
            may_start = (tl.load(kinds + began)[:, None] & start_kinds) != 0
            real = ((steps <= t) & (span <= longest))[:, None] & may_start & may_end
            duration = tl.load(by_span + span[:, None] * states, real, NO_SCORE)
            entered = tl.load(enter + row_start + began[:, None] * states + j[None, :], real, 0)
            scores = entered + (duration + tl.maximum(each, summed))
            best, choice = keep_best(best, choice, scores, 2 * steps[:, None] + (summed > each).to(tl.int32))
            each_so_far += tl.sum(tile, 0)
            total_so_far += tl.sum(symbol * repeats, 0)
            strayed_so_far += tl.sum(strays, 0)
            first += TILE
        here, spent = row_start + t * states, choice // 2
        tl.store(alpha + here + j, best, is_state)
        tl.store(c + here + j, spent, is_state)
        tl.store(s + here + j, choice % 2 == 1, is_state)
        tl.store(psi + here + j, tl.load(source + here - spent * states + j, is_state), is_state)
        enter_states(
            alpha + here, enter + here, source + here, start, origins, edge_scores, edges, states, TILE, STATES
        )
        t += 1


def decode(model: SummingModel, lattice: Lattice) -> list[Tensor]:
    """Alpha, psi, c and s, as ``Definition.decode`` gives them."""
    (batch, boundaries), (states, longest, variants) = lattice.times.shape, model.durations.shape
    tables = empty_tables((batch, variants, boundaries, states), model.emissions)
    s = torch.zeros_like(tables[0], dtype=torch.bool)
    origins, edge_scores = incoming_edges(model.transitions)
    scores = (model.initial, origins, edge_scores, model.emissions.T, model.durations.permute(2, 1, 0))
    rules = (model.sums, model.stray_cost, model.starts_at, model.ends_at)
    inputs = [tensor.contiguous() for tensor in (*lattice, *scores, *rules)]
    sizes = (len(origins), model.emissions.shape[1] // 2, longest, boundaries, states)
    with torch.cuda.device_of(s):
        summing_kernel[(batch, variants)](*tables, s, *inputs, *sizes, model.free_start, *tile_shape(states))
    return [table.permute(0, 2, 3, 1) for table in (*tables[:3], s)]
