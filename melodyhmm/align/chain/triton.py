"""``definition.scan`` for CUDA devices. Each launch advances one node for every sequence, shift, rate and time."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.align.chain.graph import FLOOR, START, Chain

BLOCK = 128


@triton.jit(do_not_specialize=["row", "first_edge"])
def advance_kernel(
    sums: tl.tensor,
    gamma: tl.tensor,
    ended: tl.tensor,
    shifts: tl.tensor,
    node_table: tl.tensor,
    edge_table: tl.tensor,
    start_scores: tl.tensor,
    row: tl.tensor,
    first_edge: tl.tensor,
    rows: tl.tensor,
    rates: tl.tensor,
    shift_count: tl.tensor,
    boundaries: tl.tensor,
    slot_size: tl.tensor,
    EDGES: tl.constexpr,
    FLOOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``ended[lane, rate, t]`` for one node. A lane is one shift of one sequence."""
    lane, rate = tl.program_id(0).to(tl.int64), tl.program_id(2)
    t = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    began = t - tl.load(node_table + rate)
    fits = (t < boundaries) & (began >= 0)
    row_sums = sums + (lane // shift_count * rows + (row + tl.load(shifts + lane)) % rows) * boundaries
    total = (tl.load(row_sums + t, fits, 0) - tl.load(row_sums + began, fits, 0)).to(tl.int64)
    earned = total * tl.load(node_table + rates + rate) * tl.load(node_table + 2 * rates + rate) >> 16
    here = (lane * rates + rate) * boundaries
    enter = tl.full([BLOCK], FLOOR, tl.int32)
    for edge in tl.static_range(EDGES):
        slot = tl.load(edge_table + 2 * (first_edge + edge)).to(tl.int64)
        before = tl.load(gamma + tl.maximum(slot, 0) * slot_size + here + began, fits, 0).to(tl.int32)
        before = tl.where(slot >= 0, before, tl.load(start_scores + rate))
        enter = tl.maximum(enter, before + tl.load(edge_table + 2 * (first_edge + edge) + 1))
    tl.store(ended + here + t, tl.where(fits, enter + earned.to(tl.int32), FLOOR).to(tl.int16), t < boundaries)


@triton.jit
def move_kernel(
    ended: tl.tensor,
    moved: tl.tensor,
    total_costs: tl.tensor,
    rates: tl.tensor,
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
        best = tl.maximum(best, score - tl.load(total_costs + step))
    tl.store(moved + (lane * rates + rate) * boundaries + t, best.to(tl.int16), t < boundaries)


def scan(sums: Tensor, chain: Chain, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """As ``definition.scan``. Rows and shifts must not be negative."""
    (_, rows, boundaries), rates, slots, device = sums.shape, len(chain.start_scores), chain.reach_back + 1, sums.device

    def table(values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.int32).contiguous().to(device)

    origins = torch.as_tensor(chain.origins)
    origin_slots = torch.where(origins == START, -1, origins % slots)
    edges = table(torch.stack((origin_slots, torch.as_tensor(chain.edge_scores)), 1))
    nodes = table(torch.stack([torch.as_tensor(part) for part in (chain.lengths, chain.stretches, chain.gains)], 1))
    outward = chain.move_costs.cumsum().tolist()
    costs, starts = table([*outward[::-1], 0, *outward]), table(chain.start_scores)
    sums, shifts = sums.contiguous(), shifts.contiguous()
    ended = torch.empty((*shifts.shape, rates, boundaries), dtype=torch.int16, device=device)
    gamma = torch.empty((slots, *ended.shape), dtype=torch.int16, device=device)
    best = torch.full((*shifts.shape, boundaries), FLOOR, dtype=torch.int32, device=device)
    grid = (shifts.numel(), triton.cdiv(boundaries, BLOCK), rates)
    for node, row in enumerate(chain.rows.tolist()):
        first, last = chain.first_edge[node : node + 2].tolist()
        sizes = (rows, rates, shifts.shape[1], boundaries, ended.numel())
        with torch.cuda.device_of(sums):
            advance_kernel[grid](
                sums, gamma, ended, shifts, nodes[node], edges, starts, row, first, *sizes, last - first, FLOOR, BLOCK
            )
            move_kernel[grid](ended, gamma[node % slots], costs, rates, boundaries, len(outward), FLOOR, BLOCK)
        if chain.final_scores[node] > FLOOR:
            best = torch.maximum(best, ended.amax(2).int() + int(chain.final_scores[node]))
    return torch.max(best, 1)
