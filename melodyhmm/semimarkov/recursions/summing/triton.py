"""``definition.decode`` for CUDA devices. Each program decodes one variant of the model on one sequence.

A state scores a segment's symbols one by one (δ in the paper) or by their sum (δ̂), whichever is better.
A *variant* is one of the model's versions, such as a tempo. ``segments/triton.py`` explains the tiles.
"""

import torch
import triton
import triton.language as tl

from melodyhmm.semimarkov.recursions.segments.triton import (
    NO_SCORE,
    empty_tables,
    enter_states,
    incoming_edges,
    keep_best,
    tile_shape,
)
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis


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
    """Fill ``alpha``, ``psi``, ``c`` and ``s`` for one variant of the model on one sequence.

    Those tables, with ``enter`` and ``source``, are ``[batch, variants, boundaries, states]``. ``emissions`` is
    ``[2 G + 1, states]``, and ``durations`` is ``[variants, longest, states]``. At each boundary ``t``, the segments
    that end there are scored in tiles of ``TILE`` lengths by ``STATES``, from the shortest up.

    ``times`` to ``lengths`` are the fields of the ``Lattice``. ``initial`` to ``ends_at`` are the model's tables, with
    the transitions as the ``[edges, states]`` lists of ``incoming_edges``. ``widest`` is G, the largest symbol.
    """
    row = tl.program_id(0).to(tl.int64)
    variant = tl.program_id(1).to(tl.int64)
    j = tl.arange(0, STATES)
    is_state = j < states

    # Point at this program's own sequence and variant.
    times = times + row * boundaries
    symbols = symbols + row * boundaries
    kinds = kinds + row * boundaries
    row_start = (row * tl.num_programs(1) + variant) * boundaries * states
    by_symbol = emissions + widest * states + j[None, :]
    by_span = durations + (variant * longest - 1) * states + j[None, :]

    may_sum = tl.load(sums + j, is_state, 0)[None, :] != 0
    cost = tl.load(stray_cost + j, is_state, 0)[None, :]
    start_kinds = tl.load(starts_at + j, is_state, 0)[None, :]
    end_kinds = tl.load(ends_at + j, is_state, 0)[None, :]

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
        now = tl.load(times + t)
        may_end = (tl.load(kinds + t) & end_kinds) != 0
        best = nowhere
        choice = tl.full([STATES], 2, tl.int32)  # twice the steps spent, plus one if δ̂ won
        one_by_one_so_far = tl.zeros_like(nowhere)
        total_so_far = 0
        strayed_so_far = 0
        first = 1
        while (first <= t) & (now - tl.load(times + tl.maximum(t - first, 0)) <= longest):
            # A row of the tile is a segment of so many steps. `symbol` and `repeats` are those of its first step.
            steps = first + tl.arange(0, TILE)
            began = tl.maximum(t - steps, 0)
            span = now - tl.load(times + began)
            symbol = tl.load(symbols + began)
            repeats = tl.load(times + began + 1) - tl.load(times + began)
            total = total_so_far + tl.cumsum(symbol * repeats, 0)
            strays = tl.where((symbol != 0) | (total != 0), repeats, 0)
            share = (strayed_so_far + tl.cumsum(strays, 0)).to(best.dtype) / span.to(best.dtype)

            # The emission terms of δ and of δ̂.
            by_step = tl.load(by_symbol + symbol[:, None] * states, is_state[None, :], 0) * repeats[:, None]
            one_by_one = one_by_one_so_far[None, :] + tl.cumsum(by_step, 0)
            can_sum = may_sum & (tl.abs(total) <= widest)[:, None]
            as_a_sum = tl.load(by_symbol + total[:, None] * states, can_sum, NO_SCORE) - cost * share[:, None]

            may_start = (tl.load(kinds + began)[:, None] & start_kinds) != 0
            is_allowed = ((steps <= t) & (span <= longest))[:, None] & may_start & may_end
            duration = tl.load(by_span + span[:, None] * states, is_allowed, NO_SCORE)
            entered = tl.load(enter + row_start + began[:, None] * states + j[None, :], is_allowed, 0)
            scores = entered + (duration + tl.maximum(one_by_one, as_a_sum))
            choices = 2 * steps[:, None] + (as_a_sum > one_by_one).to(tl.int32)
            best, choice = keep_best(best, choice, scores, choices)

            one_by_one_so_far += tl.sum(by_step, 0)
            total_so_far += tl.sum(symbol * repeats, 0)
            strayed_so_far += tl.sum(strays, 0)
            first += TILE

        here = row_start + t * states
        spent = choice // 2
        tl.store(alpha + here + j, best, is_state)
        tl.store(c + here + j, spent, is_state)
        tl.store(s + here + j, choice % 2 == 1, is_state)
        tl.store(psi + here + j, tl.load(source + here - spent * states + j, is_state), is_state)
        enter_states(
            alpha + here, enter + here, source + here, start, origins, edge_scores, edges, states, TILE, STATES
        )
        t += 1


def decode(model: SummingModel, lattice: Lattice) -> SummingTrellis:
    """Launch the kernel, and return its tables as ``definition.decode`` does."""
    batch, boundaries = lattice.times.shape
    states, longest, variants = model.durations.shape
    alpha, psi, c, enter, source = empty_tables((batch, variants, boundaries, states), model.emissions)
    s = torch.zeros_like(alpha, dtype=torch.bool)

    origins, edge_scores = incoming_edges(model.transitions)
    scores = (model.initial, origins, edge_scores, model.emissions.T, model.durations.permute(2, 1, 0))
    rules = (model.sums, model.stray_cost, model.starts_at, model.ends_at)
    inputs = [tensor.contiguous() for tensor in (*lattice, *scores, *rules)]
    sizes = (len(origins), model.widest, longest, boundaries, states)
    with torch.cuda.device_of(s):
        summing_kernel[(batch, variants)](
            alpha, psi, c, enter, source, s, *inputs, *sizes, model.free_start, *tile_shape(states)
        )
    return SummingTrellis(*(table.permute(0, 2, 3, 1) for table in (alpha, psi, c, s)))
