"""``definition.forward`` for CUDA devices. Each launch advances one node for every sequence, shift, rate and time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.chain.batches import Chains
from melodyhmm.align.chain.definition import empty_gamma
from melodyhmm.align.chain.graph import FLOOR

BLOCK = 128


@triton.jit(do_not_specialize=["node", "nodes", "edge_count", "edges", "boundaries", "lanes"])
def advance_kernel(
    sums: tl.tensor,
    gamma: tl.tensor,
    ended: tl.tensor,
    shifts: tl.tensor,
    node_rows: tl.tensor,
    by_rate: tl.tensor,
    sources: tl.tensor,
    edge_scores: tl.tensor,
    node: tl.tensor,
    nodes: tl.tensor,
    edge_count: tl.tensor,
    edges: tl.tensor,
    rows: tl.tensor,
    rates: tl.tensor,
    shift_count: tl.tensor,
    boundaries: tl.tensor,
    lanes: tl.tensor,
    FLOOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``ended[lane, rate, t]`` for one node. A lane is one shift of one sequence."""
    lane, rate = tl.program_id(0).to(tl.int64), tl.program_id(2)
    t, own = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK), lane // shift_count * nodes + node
    figures = by_rate + own * 3 * rates + rate
    began = t - tl.load(figures)
    fits = (t < boundaries) & (began >= 0)
    row = (tl.load(node_rows + own) + tl.load(shifts + lane)) % rows
    row_sums = sums + (lane // shift_count * rows + row) * boundaries
    total = (tl.load(row_sums + t, fits, 0).to(tl.int32) - tl.load(row_sums + began, fits, 0).to(tl.int32)) & 0xFFFF
    earned = total * tl.load(figures + rates) * tl.load(figures + 2 * rates) >> 16
    enter = tl.full([BLOCK], FLOOR, tl.int32)
    edge = own * edges
    while edge < own * edges + edge_count:
        source = (tl.load(sources + edge).to(tl.int64) * lanes + lane) * rates + rate
        before = tl.load(gamma + source * boundaries + began, fits, 0).to(tl.int32)
        enter = tl.maximum(enter, before + tl.load(edge_scores + edge))
        edge += 1
    here = (lane * rates + rate) * boundaries + t
    tl.store(ended + here, tl.where(fits, enter + earned, FLOOR).to(tl.int16), t < boundaries)


@triton.jit(do_not_specialize=["boundaries"])
def move_kernel(
    ended: tl.tensor,
    moved: tl.tensor,
    move_totals: tl.tensor,
    rates: tl.tensor,
    shift_count: tl.tensor,
    boundaries: tl.tensor,
    REACH: tl.constexpr,
    FLOOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``moved[lane, rate, t]``: the best of the nearby rates, less the cost of moving from there."""
    lane, rate = tl.program_id(0).to(tl.int64), tl.program_id(2)
    t = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    best = tl.full([BLOCK], FLOOR, tl.int32)
    for step in tl.static_range(2 * REACH + 1):
        origin = rate + step - REACH
        # A mask made of a vector and a scalar test has the wrong type in the interpreter of Triton 3.9.
        inside = t < tl.where((origin >= 0) & (origin < rates), boundaries, 0)
        score = tl.load(ended + (lane * rates + origin) * boundaries + t, inside, FLOOR).to(tl.int32)
        best = tl.maximum(best, score - tl.load(move_totals + lane // shift_count * (2 * REACH + 1) + step))
    tl.store(moved + (lane * rates + rate) * boundaries + t, best.to(tl.int16), t < boundaries)


def forward(sums: Tensor, chains: Chains, shifts: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """As ``definition.forward``. Rows and shifts must not be negative."""
    gamma, (_, nodes, edges) = empty_gamma(sums, chains, shifts, slots), chains.origins.shape
    ended, sizes, reach = (
        torch.empty_like(gamma[0]),
        (gamma.shape[3], shifts.shape[1], sums.shape[2]),
        chains.move_costs,
    )
    best = torch.full_like(ended[:, :, 0], FLOOR, dtype=torch.int32)
    tables = (sums, gamma, ended, shifts, chains.rows, chains.by_rate, chains.origin_slots(slots), chains.edge_scores)
    tensors, grid = [table.contiguous() for table in tables], (shifts.numel(), triton.cdiv(sizes[2], BLOCK), sizes[0])
    for node, count in enumerate(chains.edge_counts):
        with torch.cuda.device_of(sums):
            advance_kernel[grid](*tensors, node, nodes, count, edges, sums.shape[1], *sizes, grid[0], FLOOR, BLOCK)
            move_kernel[grid](ended, gamma[node % slots], chains.move_totals, *sizes, reach.shape[1], FLOOR, BLOCK)
        best = chains.with_endings(best, node, ended)
    return best, gamma
