"""The parts that the Triton kernels of the semi-Markov recursions share.

One program walks through one sequence. At each boundary it scores tiles of ``TILE`` lengths, and then of ``TILE``
incoming edges, by all ``STATES``. Its threads pass results to each other through global memory, with a barrier after
each store. A *tile* is a ``[TILE, STATES]`` block that is scored at once, and an *edge* is an allowed transition.

``alpha``, ``psi`` and ``c`` are those of a ``Trellis``. ``enter`` is the best score of beginning a state at a boundary,
and ``source`` is the state that has then just ended.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.trellis import OUTSIDE

_CELLS_IN_A_TILE = 1024  # eight for each thread, so that a tile stays in registers
_MOST_ROWS_IN_A_TILE = 32
NO_SCORE = tl.constexpr(IMPOSSIBLE)
_OUTSIDE = tl.constexpr(OUTSIDE)
_NO_LABEL = tl.constexpr(2**31 - 1)


def tile_shape(states: int) -> tuple[int, int]:
    """Choose a tile's rows and columns, ``TILE`` and ``STATES``, which must both be powers of two."""
    columns = triton.next_power_of_2(states)
    rows = max(2, _CELLS_IN_A_TILE // columns)
    return min(rows, _MOST_ROWS_IN_A_TILE), columns


def incoming_edges(transitions: Tensor) -> tuple[Tensor, Tensor]:
    """List the allowed transitions into each state, from ``[states, states]`` log potentials.

    Returns:
        The state that each edge comes from, and its score, both ``[most edges, states]``. A state that has fewer edges
        than the most is padded with impossible ones.
    """
    allowed = (transitions > IMPOSSIBLE).int()
    most_edges = max(1, int(allowed.sum(0).max()))
    origins = allowed.argsort(dim=0, descending=True, stable=True)[:most_edges]
    return origins.int().contiguous(), transitions.gather(0, origins).contiguous()


def empty_tables(shape: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Allocate a Viterbi kernel's tables, all of one ``shape``, with the device and the float type of ``like``.

    Returns:
        ``alpha``, ``psi`` and ``c``, in which no path ends yet, and ``enter`` and ``source``, which are uninitialised.
    """
    alpha = like.new_full(shape, IMPOSSIBLE)
    psi = like.new_full(shape, OUTSIDE, dtype=torch.int32)
    return alpha, psi, torch.ones_like(psi), torch.empty_like(alpha), torch.empty_like(psi)


@triton.jit
def keep_best(best: tl.tensor, label: tl.tensor, scores: tl.tensor, labels: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Update each state's running maximum with a tile of candidates. Of equal scores, the lowest label wins.

    Args:
        best: ``[STATES]``, the best score so far.
        label: ``[STATES]``, an integer that names its candidate, such as a length or an origin.
        scores: ``[TILE, STATES]``, the new candidates' scores.
        labels: Their integers, which must be higher than those of earlier tiles.

    Returns:
        The new ``best`` and ``label``.
    """
    top = tl.max(scores, 0)
    winner = tl.min(tl.where(scores == top[None, :], labels, _NO_LABEL), 0)
    return tl.maximum(best, top), tl.where(top > best, winner, label)


@triton.jit
def enter_states(
    alpha: tl.tensor,
    enter: tl.tensor,
    source: tl.tensor,
    start: tl.tensor,
    origins: tl.tensor,
    edge_scores: tl.tensor,
    edges: tl.tensor,
    states: tl.tensor,
    TILE: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """Find the best way to enter each state at one boundary, and store it in ``enter`` and ``source``.

    ``alpha``, ``enter`` and ``source`` point to that boundary's rows. ``start`` is the ``[STATES]`` scores of beginning
    a path there. ``origins`` and ``edge_scores`` are the ``[edges, states]`` tables of ``incoming_edges``.
    """
    tl.debug_barrier()
    j = tl.arange(0, STATES)
    best = start
    came_from = tl.full([STATES], _OUTSIDE, tl.int32)
    first = 0
    while first < edges:
        edge = first + tl.arange(0, TILE)[:, None]
        cell = edge * states + j[None, :]
        is_real = (edge < edges) & (j < states)[None, :]
        origin = tl.load(origins + cell, is_real, 0)
        scores = tl.load(alpha + origin) + tl.load(edge_scores + cell, is_real, NO_SCORE)
        best, came_from = keep_best(best, came_from, scores, origin)
        first += TILE
    tl.store(enter + j, best, j < states)
    tl.store(source + j, came_from, j < states)
    tl.debug_barrier()
