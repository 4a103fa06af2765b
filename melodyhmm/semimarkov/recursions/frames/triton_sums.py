"""The forward-backward of ``cpu_sums`` for CUDA devices, in the tiles of ``segments/triton.py``."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.segments.triton import NO_SCORE, incoming_edges, tile_shape


@triton.jit
def _finite(peak: tl.tensor) -> tl.tensor:
    return tl.where(peak > NO_SCORE, peak, 0)


@triton.jit
def _add_tile(peak: tl.tensor, total: tl.tensor, scores: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """A running log sum for each state, as its largest term and the plain sum relative to that."""
    raised = tl.maximum(peak, tl.max(scores, 0))
    base = _finite(raised)
    return raised, total * tl.exp(peak - base) + tl.sum(tl.exp(scores - base[None, :]), 0)


@triton.jit
def _segment_tile(
    enter: tl.tensor,
    emissions: tl.tensor,
    durations: tl.tensor,
    emitted: tl.tensor,
    first: tl.tensor,
    reach: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The scores of segments of ``first + 1`` frames and more that end at the pointers, and ``emitted`` after them."""
    back, j = first + tl.arange(0, TILE)[:, None], tl.arange(0, STATES)[None, :]
    at, real = j - (back + 1) * states, (back < reach) & (j < states)
    tile, duration = tl.load(emissions + at, real, 0), tl.load(durations + back * states + j, real, NO_SCORE)
    return tl.load(enter + at, real, 0) + (emitted[None, :] + tl.cumsum(tile, 0)) + duration, emitted + tl.sum(tile, 0)


@triton.jit
def _sum_segments(
    enter: tl.tensor,
    emissions: tl.tensor,
    durations: tl.tensor,
    reach: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    peak = tl.full([STATES], NO_SCORE, enter.dtype.element_ty)
    total, emitted = tl.zeros_like(peak), tl.zeros_like(peak)
    first = 0
    while first < reach:
        scores, emitted = _segment_tile(enter, emissions, durations, emitted, first, reach, states, TILE, STATES)
        peak, total = _add_tile(peak, total, scores)
        first += TILE
    return peak, total


@triton.jit
def _sum_edges(
    alpha: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    edges: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    peak = tl.full([STATES], NO_SCORE, alpha.dtype.element_ty)
    total, j = tl.zeros_like(peak), tl.arange(0, STATES)[None, :]
    first = 0
    while first < edges:
        edge = first + tl.arange(0, TILE)[:, None]
        at, real = edge * states + j, (edge < edges) & (j < states)
        scores = tl.load(alpha + tl.load(origins + at, real, 0)) + tl.load(edge_scores + at, real, NO_SCORE)
        peak, total = _add_tile(peak, total, scores)
        first += TILE
    return peak, total


@triton.jit
def _add_to(table: tl.tensor, values: tl.tensor, real: tl.tensor) -> tl.tensor:
    """Several threads can hold one cell of a small tile, and all must read it before one writes."""
    sums = tl.load(table, real, 0) + values
    tl.debug_barrier()
    tl.store(table, sums, real)
    return sums


@triton.jit
def forward_kernel(
    alpha: tl.tensor,
    enter: tl.tensor,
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
    row, j = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    length = tl.load(lengths + row)
    t = tl.full([], 1, tl.int64)
    while t <= length:
        here, frame = (row * (frames + 1) + t) * states, emissions + (row * frames + t) * states
        table = durations + (t == length).to(tl.int64) * longest * states
        peak, total = _sum_segments(enter + here, frame, table, tl.minimum(t, longest), states, TILE, STATES)
        tl.store(alpha + here + j, peak + tl.log(tl.maximum(total, 1)), j < states)
        tl.debug_barrier()
        peak, total = _sum_edges(alpha + here, origins, edge_scores, edges, states, TILE, STATES)
        tl.store(enter + here + j, peak + tl.log(tl.maximum(total, 1)), j < states)
        tl.debug_barrier()
        t += 1


@triton.jit
def backward_kernel(
    entered: tl.tensor,
    moves: tl.tensor,
    spans: tl.tensor,
    occupied: tl.tensor,
    shares: tl.tensor,
    alpha: tl.tensor,
    enter: tl.tensor,
    endings: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    targets: tl.tensor,
    target_scores: tl.tensor,
    durations: tl.tensor,
    emissions: tl.tensor,
    lengths: tl.tensor,
    edges: tl.tensor,
    ways_out: tl.tensor,
    longest: tl.tensor,
    frames: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Each sequence has its own ``moves``, by outgoing edge, and ``spans``. ``shares`` is room for two rows."""
    row, j = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    length, ended = tl.load(lengths + row), tl.load(endings + row * states + j, j < states, 0)
    moves, spans, shares = (
        moves + row * ways_out * states,
        spans + row * 2 * longest * states,
        shares + row * 2 * states,
    )
    t = length
    while t > 0:
        here, frame, reach = (row * (frames + 1) + t) * states, (row * frames + t) * states, tl.minimum(t, longest)
        table = (t == length).to(tl.int64) * longest * states
        peak, total = _sum_segments(enter + here, emissions + frame, durations + table, reach, states, TILE, STATES)
        inside, emitted = tl.zeros_like(ended), tl.zeros_like(ended)
        first = 0
        while first < reach:
            scores, emitted = _segment_tile(
                enter + here, emissions + frame, durations + table, emitted, first, reach, states, TILE, STATES
            )
            used = tl.exp(scores - _finite(peak)[None, :]) * (ended / tl.maximum(total, 1))[None, :]
            back = first + tl.arange(0, TILE)[:, None]
            real = (back < reach) & (j < states)[None, :]
            _add_to(spans + table + back * states + j[None, :], used, real)
            inside += tl.sum(_add_to(entered + here - (back + 1) * states + j[None, :], used, real), 0)
            first += TILE
        tl.store(occupied + frame - states + j, inside, j < states)
        tl.debug_barrier()

        here -= states
        peak, total = _sum_edges(alpha + here, origins, edge_scores, edges, states, TILE, STATES)
        tl.store(shares + j, _finite(peak), j < states)
        tl.store(shares + states + j, tl.load(entered + here + j, j < states, 0) / tl.maximum(total, 1), j < states)
        tl.debug_barrier()
        before, ended = tl.load(alpha + here + j, j < states, NO_SCORE), tl.zeros_like(ended)
        first = 0
        while first < ways_out:
            edge = first + tl.arange(0, TILE)[:, None]
            at, real = edge * states + j[None, :], (edge < ways_out) & (j < states)[None, :]
            target, scores = (
                tl.load(targets + at, real, 0),
                before[None, :] + tl.load(target_scores + at, real, NO_SCORE),
            )
            used = tl.exp(scores - tl.load(shares + target)) * tl.load(shares + states + target)
            _add_to(moves + at, used, real)
            ended += tl.sum(used, 0)
            first += TILE
        tl.debug_barrier()
        t -= 1


def forward(
    initial: Tensor, transitions: Tensor, durations: Tensor, emissions: Tensor, lengths: Tensor
) -> list[Tensor]:
    batch, frames, states = emissions.shape
    alpha, enter = (emissions.new_full((batch, frames + 1, states), IMPOSSIBLE) for _ in range(2))
    enter[:, 0] = initial
    origins, edge_scores = incoming_edges(transitions)
    model = (origins, edge_scores, durations.transpose(1, 2).contiguous())
    sizes = (len(origins), durations.shape[2], frames, states)
    with torch.cuda.device_of(emissions):
        forward_kernel[(batch,)](alpha, enter, *model, emissions, lengths, *sizes, *tile_shape(states))
    return [alpha, enter]


def backward(
    transitions: Tensor,
    durations: Tensor,
    emissions: Tensor,
    lengths: Tensor,
    alpha: Tensor,
    enter: Tensor,
    endings: Tensor,
) -> list[Tensor]:
    (batch, frames, states), longest = emissions.shape, durations.shape[2]
    (origins, edge_scores), (targets, target_scores) = incoming_edges(transitions), incoming_edges(transitions.T)
    shapes = (alpha.shape[1:], targets.shape, (2, longest, states), (frames, states), (2, states))
    entered, moves, spans, occupied, _ = results = [alpha.new_zeros(batch, *shape) for shape in shapes]
    model = (origins, edge_scores, targets, target_scores, durations.transpose(1, 2).contiguous())
    sizes = (len(origins), len(targets), longest, frames, states, *tile_shape(states))
    with torch.cuda.device_of(emissions):
        backward_kernel[(batch,)](*results, alpha, enter, endings.contiguous(), *model, emissions, lengths, *sizes)
    by_target = torch.zeros_like(transitions).scatter_(1, targets.T.long(), moves.sum(0).T)
    return [entered[:, 0].sum(0), by_target, spans.sum(0).transpose(1, 2), occupied]
