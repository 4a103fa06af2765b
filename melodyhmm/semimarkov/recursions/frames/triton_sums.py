"""The forward-backward of ``cpu_sums`` for CUDA devices, in the tiles of ``segments/triton.py``.

A log sum is kept for each state as its largest term, the ``peak``, and the ``total`` of the terms' exponentials
relative to that. A sum with no possible term has a total of 0, and any other has one of at least 1.

The kernels take ``durations`` as ``[2, longest, states]``. The helpers take pointers to the present boundary's row.
These names recur:

- ``alpha`` and ``enter`` are the log sums over the paths that end, and that begin, a segment of a state at a boundary.
- ``allowed`` is the frames since a segment last had to begin, and ``reach`` is the lesser of that and ``longest``.
- ``origins`` and ``edge_scores`` are the ``[edges, states]`` transitions into each state, from ``incoming_edges``.
- An *open* state may last for any time, and ``stayed`` is the score of adding the latest frame to its segment.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials
from melodyhmm.semimarkov.recursions.segments.triton import NO_SCORE, incoming_edges, tile_shape


@triton.jit
def _finite(peak: tl.tensor) -> tl.tensor:
    """Replace an impossible peak by zero, so that subtracting it gives no NaN."""
    return tl.where(peak > NO_SCORE, peak, 0)


@triton.jit
def _add_tile(peak: tl.tensor, total: tl.tensor, scores: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Add the rows of a tile of ``scores`` to each state's log sum, and return the new peak and total."""
    raised = tl.maximum(peak, tl.max(scores, 0))
    base = _finite(raised)
    return raised, total * tl.exp(peak - base) + tl.sum(tl.exp(scores - base[None, :]), 0)


@triton.jit
def _segment_tile(
    enter: tl.tensor,
    frames: tl.tensor,
    durations: tl.tensor,
    frame_sum: tl.tensor,
    first: tl.tensor,
    reach: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Score a tile of the segments that end here, from ``first + 1`` frames up.

    ``frame_sum`` is each state's sum of the potentials of the latest ``first`` frames.

    Returns:
        The ``[TILE, STATES]`` scores, with a row for each length, and ``frame_sum`` with this tile's frames added.
    """
    back = first + tl.arange(0, TILE)[:, None]
    j = tl.arange(0, STATES)[None, :]
    began = j - (back + 1) * states
    is_real = (back < reach) & (j < states)
    tile = tl.load(frames + began, is_real, 0)
    duration = tl.load(durations + back * states + j, is_real, NO_SCORE)
    scores = tl.load(enter + began, is_real, 0) + (frame_sum[None, :] + tl.cumsum(tile, 0)) + duration
    return scores, frame_sum + tl.sum(tile, 0)


@triton.jit
def _staying_scores(
    alpha: tl.tensor, frames: tl.tensor, staying: tl.tensor, allowed: tl.tensor, states: tl.tensor, STATES: tl.constexpr
) -> tl.tensor:
    """Score adding the latest frame to each open state's segment, which needs more than one frame to be ``allowed``."""
    j = tl.arange(0, STATES)
    before = tl.load(alpha - states + j, j < states, NO_SCORE)
    frame = tl.load(frames - states + j, j < states, 0)
    scores = before + (tl.load(staying + j, j < states, NO_SCORE) + frame)
    return tl.where(allowed > 1, scores, NO_SCORE)


@triton.jit
def _sum_segments(
    enter: tl.tensor,
    frames: tl.tensor,
    durations: tl.tensor,
    stayed: tl.tensor,
    reach: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the peak and the total of this boundary's alpha: of ``stayed``, and of the segments that end here."""
    peak = stayed
    total = tl.exp(stayed - _finite(stayed))
    frame_sum = tl.zeros_like(peak)
    first = 0
    while first < reach:
        scores, frame_sum = _segment_tile(enter, frames, durations, frame_sum, first, reach, states, TILE, STATES)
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
    """Return the peak and the total of the ways to enter each state at this boundary."""
    peak = tl.full([STATES], NO_SCORE, alpha.dtype.element_ty)
    total = tl.zeros_like(peak)
    j = tl.arange(0, STATES)[None, :]
    first = 0
    while first < edges:
        edge = first + tl.arange(0, TILE)[:, None]
        cell = edge * states + j
        is_real = (edge < edges) & (j < states)
        origin = tl.load(origins + cell, is_real, 0)
        scores = tl.load(alpha + origin) + tl.load(edge_scores + cell, is_real, NO_SCORE)
        peak, total = _add_tile(peak, total, scores)
        first += TILE
    return peak, total


@triton.jit
def _add_to(table: tl.tensor, values: tl.tensor, is_real: tl.tensor) -> tl.tensor:
    """Add ``values`` to the cells at the pointers ``table``, and return the sums."""
    sums = tl.load(table, is_real, 0) + values
    # Several threads can hold one cell of a small tile, and all must read it before one writes.
    tl.debug_barrier()
    tl.store(table, sums, is_real)
    return sums


@triton.jit
def forward_kernel(
    alpha: tl.tensor,
    enter: tl.tensor,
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
    """Fill one sequence's ``alpha`` and ``enter``. The first boundary's ``enter`` is filled already."""
    row = tl.program_id(0).to(tl.int64)
    j = tl.arange(0, STATES)
    length = tl.load(lengths + row)
    t = tl.full([], 1, tl.int64)
    while t <= length:
        here = (row * (frame_count + 1) + t) * states
        frame = (row * frame_count + t) * states
        table = durations + (t == length).to(tl.int64) * longest * states
        allowed = tl.load(reaches + row * frame_count + t - 1)
        reach = tl.minimum(allowed, longest)

        stayed = _staying_scores(alpha + here, frames + frame, staying, allowed, states, STATES)
        peak, total = _sum_segments(enter + here, frames + frame, table, stayed, reach, states, TILE, STATES)
        tl.store(alpha + here + j, peak + tl.log(tl.maximum(total, 1)), j < states)
        tl.debug_barrier()

        peak, total = _sum_edges(alpha + here, origins, edge_scores, edges, states, TILE, STATES)
        boundary = tl.load(boundaries + frame + j, (j < states) & (t < length), 0)
        tl.store(enter + here + j, peak + tl.log(tl.maximum(total, 1)) + boundary, j < states)
        tl.debug_barrier()
        t += 1


@triton.jit
def backward_kernel(
    boundary_counts: tl.tensor,
    edge_counts: tl.tensor,
    span_counts: tl.tensor,
    staying_counts: tl.tensor,
    frame_counts: tl.tensor,
    shares: tl.tensor,
    alpha: tl.tensor,
    enter: tl.tensor,
    endings: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    targets: tl.tensor,
    target_scores: tl.tensor,
    durations: tl.tensor,
    staying: tl.tensor,
    frames: tl.tensor,
    lengths: tl.tensor,
    reaches: tl.tensor,
    edges: tl.tensor,
    ways_out: tl.tensor,
    longest: tl.tensor,
    frame_count: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Count how often one sequence's paths use each potential.

    The first five arguments are filled with the counts, and each sequence has its own. ``endings`` is the
    ``[batch, states]`` weight of ending in each state. ``targets`` and ``target_scores`` list the transitions out of
    each state, ``[ways_out, states]``, and ``edge_counts`` is laid out like them.

    ``shares`` is room for two rows, through which the threads share two numbers for each state: the peak of the ways to
    enter it, and the probability of entering it divided by their total.
    """
    row = tl.program_id(0).to(tl.int64)
    j = tl.arange(0, STATES)
    is_state = j < states
    length = tl.load(lengths + row)
    edge_counts += row * ways_out * states
    span_counts += row * 2 * longest * states
    shares += row * 2 * states

    left = tl.load(endings + row * states + j, is_state, 0)  # the probability of alpha[t], still to be handed back
    all_stays = tl.zeros_like(left)
    t = length
    while t > 0:
        here = (row * (frame_count + 1) + t) * states
        frame = (row * frame_count + t) * states
        table = (t == length).to(tl.int64) * longest * states
        allowed = tl.load(reaches + row * frame_count + t - 1)
        reach = tl.minimum(allowed, longest)

        # Hand the probability back to the open segments that go on, and to the segments that end at t.
        stayed = _staying_scores(alpha + here, frames + frame, staying, allowed, states, STATES)
        peak, total = _sum_segments(
            enter + here, frames + frame, durations + table, stayed, reach, states, TILE, STATES
        )
        scale = left / tl.maximum(total, 1)
        left = tl.exp(stayed - _finite(peak)) * scale
        all_stays += left
        inside = left
        frame_sum = tl.zeros_like(left)
        first = 0
        while first < reach:
            scores, frame_sum = _segment_tile(
                enter + here, frames + frame, durations + table, frame_sum, first, reach, states, TILE, STATES
            )
            used = tl.exp(scores - _finite(peak)[None, :]) * scale[None, :]
            back = first + tl.arange(0, TILE)[:, None]
            is_real = (back < reach) & is_state[None, :]
            _add_to(span_counts + table + back * states + j[None, :], used, is_real)
            entered = _add_to(boundary_counts + frame - (back + 1) * states + j[None, :], used, is_real)
            inside += tl.sum(entered, 0)
            first += TILE
        tl.store(frame_counts + frame - states + j, inside, is_state)
        tl.debug_barrier()

        # The segments that start at t - 1 hand their probability to the states that ended there.
        here -= states
        peak, total = _sum_edges(alpha + here, origins, edge_scores, edges, states, TILE, STATES)
        began = tl.load(boundary_counts + frame - states + j, is_state, 0)
        tl.store(shares + j, _finite(peak), is_state)
        tl.store(shares + states + j, began / tl.maximum(total, 1), is_state)
        tl.debug_barrier()
        before = tl.load(alpha + here + j, is_state, NO_SCORE)
        first = 0
        while first < ways_out:
            edge = first + tl.arange(0, TILE)[:, None]
            cell = edge * states + j[None, :]
            is_real = (edge < ways_out) & is_state[None, :]
            target = tl.load(targets + cell, is_real, 0)
            scores = before[None, :] + tl.load(target_scores + cell, is_real, NO_SCORE)
            used = tl.exp(scores - tl.load(shares + target)) * tl.load(shares + states + target)
            _add_to(edge_counts + cell, used, is_real)
            left += tl.sum(used, 0)
            first += TILE
        tl.debug_barrier()
        t -= 1
    tl.store(staying_counts + row * states + j, all_stays, is_state)


def forward(tables: Potentials, extents: Extents) -> tuple[Tensor, Tensor]:
    """Run the forward algorithm on a GPU, with one program for each sequence.

    Returns:
        ``alpha`` and ``enter``, each ``[batch, frames + 1, states]``: the log sums over the paths that end a state at
        each boundary, and over those that begin one there.
    """
    batch, frame_count, states = tables.frames.shape
    longest = tables.durations.shape[2]
    alpha = tables.frames.new_full((batch, frame_count + 1, states), IMPOSSIBLE)
    enter = torch.full_like(alpha, IMPOSSIBLE)
    if frame_count:
        enter[:, 0] = tables.initial + tables.boundaries[:, 0]
    origins, edge_scores = incoming_edges(tables.transitions)
    durations = tables.durations.transpose(1, 2).contiguous()

    model = (origins, edge_scores, durations, tables.staying)
    sizes = (len(origins), longest, frame_count, states, *tile_shape(states))
    with torch.cuda.device_of(alpha):
        forward_kernel[(batch,)](alpha, enter, *model, tables.boundaries, tables.frames, *extents, *sizes)
    return alpha, enter


def backward(tables: Potentials, extents: Extents, alpha: Tensor, enter: Tensor, endings: Tensor) -> list[Tensor]:
    """Count how often paths use each potential, as ``cpu_sums.backward`` does.

    The kernel counts for each sequence apart, so that no two programs write to one cell. Their counts are added here.
    """
    batch, frame_count, states = tables.frames.shape
    longest = tables.durations.shape[2]
    origins, edge_scores = incoming_edges(tables.transitions)
    targets, target_scores = incoming_edges(tables.transitions.T)
    durations = tables.durations.transpose(1, 2).contiguous()

    boundary_counts = torch.zeros_like(tables.frames)
    edge_counts = alpha.new_zeros(batch, *targets.shape)
    span_counts = alpha.new_zeros(batch, *durations.shape)
    staying_counts = alpha.new_zeros(batch, states)
    frame_counts = torch.zeros_like(tables.frames)
    shares = alpha.new_zeros(batch, 2, states)

    results = (boundary_counts, edge_counts, span_counts, staying_counts, frame_counts, shares)
    model = (origins, edge_scores, targets, target_scores, durations, tables.staying)
    sizes = (len(origins), len(targets), longest, frame_count, states, *tile_shape(states))
    with torch.cuda.device_of(alpha):
        backward_kernel[(batch,)](*results, alpha, enter, endings.contiguous(), *model, tables.frames, *extents, *sizes)

    transition_counts = torch.zeros_like(tables.transitions).scatter_(1, targets.T.long(), edge_counts.sum(0).T)
    duration_counts = span_counts.sum(0).transpose(1, 2)
    return [transition_counts, duration_counts, staying_counts.sum(0), boundary_counts, frame_counts]
