"""Run the chain recursion of ``definition`` on a CUDA device.

A *chain* is a melody as a graph, in which a *node* is a note. A *rate* is one of the tempos that are tried, a *shift*
is a transposition, and times are *boundaries* between frames. γ is the best score of a path that has played up to a
node, at a rate, by a time. Each recent node's γ is kept in a *slot* of a ring.

Each node takes two launches, one for each of its equations, which cover every sequence, shift, rate and time. A *lane*
is one shift of one sequence. Each program of a launch takes one lane, one rate and a block of boundaries.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.chain.batches import Chains
from melodyhmm.align.chain.definition import empty_gamma
from melodyhmm.align.chain.graph import FLOOR

BLOCK = 128  # boundaries that one program takes


@triton.jit(do_not_specialize=["node", "nodes", "edge_count", "edges", "boundaries", "lanes"])
def advance_kernel(
    sums: tl.tensor,  # [batch, rows, boundaries]
    gamma: tl.tensor,  # [slots + 1, lanes, rates, boundaries]
    ended: tl.tensor,  # [lanes, rates, boundaries], the result
    shifts: tl.tensor,  # [lanes]
    node_rows: tl.tensor,  # [batch, nodes]
    by_rate: tl.tensor,  # [batch, nodes, 3, rates]
    origin_slots: tl.tensor,  # [batch, nodes, edges]
    edge_scores: tl.tensor,  # [batch, nodes, edges]
    node: tl.tensor,
    nodes: tl.tensor,
    edge_count: tl.tensor,  # the number of edges into this node; the rest of its `edges` are padding
    edges: tl.tensor,
    rows: tl.tensor,
    rates: tl.tensor,
    shift_count: tl.tensor,
    boundaries: tl.tensor,
    lanes: tl.tensor,
    FLOOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute ``ended[n, k, t] = max over edges (p, n) of γ[p, k, t - L] + edge + earned`` for one node."""
    lane = tl.program_id(0).to(tl.int64)
    t = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    rate = tl.program_id(2)
    sequence = lane // shift_count
    node_index = sequence * nodes + node

    rate_entry = by_rate + node_index * 3 * rates + rate
    length = tl.load(rate_entry)
    stretch = tl.load(rate_entry + rates)
    gain = tl.load(rate_entry + 2 * rates)
    start = t - length
    fits = (t < boundaries) & (start >= 0)

    row = (tl.load(node_rows + node_index) + tl.load(shifts + lane)) % rows
    row_sums = sums + (sequence * rows + row) * boundaries
    sum_at_end = tl.load(row_sums + t, fits, 0).to(tl.int32)
    sum_at_start = tl.load(row_sums + start, fits, 0).to(tl.int32)
    total = (sum_at_end - sum_at_start) & 0xFFFF
    earned = total * stretch * gain >> 16

    entered = tl.full([BLOCK], FLOOR, tl.int32)
    first_edge = node_index * edges
    edge = first_edge
    while edge < first_edge + edge_count:
        slot = tl.load(origin_slots + edge).to(tl.int64)
        origin_scores = gamma + ((slot * lanes + lane) * rates + rate) * boundaries
        before = tl.load(origin_scores + start, fits, 0).to(tl.int32)
        entered = tl.maximum(entered, before + tl.load(edge_scores + edge))
        edge += 1

    score = tl.where(fits, entered + earned, FLOOR)
    tl.store(ended + (lane * rates + rate) * boundaries + t, score.to(tl.int16), t < boundaries)


@triton.jit(do_not_specialize=["boundaries"])
def move_kernel(
    ended: tl.tensor,  # [lanes, rates, boundaries]
    moved: tl.tensor,  # [lanes, rates, boundaries], the result: the node's slot of γ
    move_totals: tl.tensor,  # [batch, 2 * FARTHEST_MOVE + 1]
    rates: tl.tensor,
    shift_count: tl.tensor,
    boundaries: tl.tensor,
    FARTHEST_MOVE: tl.constexpr,
    FLOOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute ``γ[n, k, t] = max over k' of ended[n, k', t] - cost of moving from k' to k`` for one node."""
    lane = tl.program_id(0).to(tl.int64)
    t = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    rate = tl.program_id(2)
    sequence = lane // shift_count
    costs = move_totals + sequence * (2 * FARTHEST_MOVE + 1)

    best = tl.full([BLOCK], FLOOR, tl.int32)
    for move in tl.static_range(2 * FARTHEST_MOVE + 1):
        old_rate = rate + move - FARTHEST_MOVE
        # A mask made of a vector and a scalar test has the wrong type in the interpreter of Triton 3.9.
        exists = t < tl.where((old_rate >= 0) & (old_rate < rates), boundaries, 0)
        score = tl.load(ended + (lane * rates + old_rate) * boundaries + t, exists, FLOOR).to(tl.int32)
        best = tl.maximum(best, score - tl.load(costs + move))
    tl.store(moved + (lane * rates + rate) * boundaries + t, best.to(tl.int16), t < boundaries)


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """Run the recursion over a batch of sequences, each with its own chain, by Triton's kernels.

    Args:
        sums: ``[batch, rows, boundaries]`` running sums of salience.
        chains: A chain for each sequence. Its rows must not be negative.
        shifts: ``[batch, shifts]``. The shifts to try in each sequence, which must not be negative either.
        slots: How many nodes of γ to keep. It must be over ``chains.reach_back``.

    Returns:
        The best score of a path that ends at each boundary, ``[batch, shifts, boundaries]``, and γ as ``empty_gamma``
        lays it out. Both equal those of ``definition.forward``.
    """
    _, rows, boundaries = sums.shape
    _, nodes, edges = chains.origins.shape
    rates = chains.start_scores.shape[1]
    farthest_move = chains.move_costs.shape[1]
    shift_count = shifts.shape[1]
    lanes = shifts.numel()

    gamma = empty_gamma(sums, chains, shifts, slots)
    ended = torch.empty_like(gamma[0])
    best = torch.full_like(ended[:, :, 0], FLOOR, dtype=torch.int32)
    tables = (sums, gamma, ended, shifts, chains.rows, chains.by_rate, chains.origin_slots(slots), chains.edge_scores)
    contiguous = [table.contiguous() for table in tables]
    sizes = (rates, shift_count, boundaries)
    grid = (lanes, triton.cdiv(boundaries, BLOCK), rates)
    for node, edge_count in enumerate(chains.edge_counts):
        with torch.cuda.device_of(sums):
            advance_kernel[grid](*contiguous, node, nodes, edge_count, edges, rows, *sizes, lanes, FLOOR, BLOCK)
            move_kernel[grid](ended, gamma[node % slots], chains.move_totals, *sizes, farthest_move, FLOOR, BLOCK)
        best = chains.with_endings(best, node, ended)
    return best, gamma
