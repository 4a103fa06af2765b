"""The parts that the Triton kernels of the semi-Markov recursions share.

One program walks through one sequence. At each boundary it scores tiles of ``TILE`` lengths, and then of ``TILE``
incoming edges, by all ``STATES``. Its threads pass results to each other through global memory, with a barrier after
each store.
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
    """List the origins and the scores of the edges into each state, ``[most edges, states]``.

    A state that has fewer edges than the most is padded with impossible ones.
    """
    allowed = (transitions > IMPOSSIBLE).int()
    most_edges = max(1, int(allowed.sum(0).max()))
    origins = allowed.argsort(dim=0, descending=True, stable=True)[:most_edges]
    return origins.int().contiguous(), transitions.gather(0, origins).contiguous()


def empty_tables(shape: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Make the alpha, psi and c of a trellis in which no path ends yet, and room for ``enter`` and its source."""
    alpha = like.new_full(shape, IMPOSSIBLE)
    psi = like.new_full(shape, OUTSIDE, dtype=torch.int32)
    return alpha, psi, torch.ones_like(psi), torch.empty_like(alpha), torch.empty_like(psi)


@triton.jit
def keep_best(best: tl.tensor, label: tl.tensor, scores: tl.tensor, labels: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Raise ``best`` and its ``label`` (``[STATES]``) by a tile. Of equal scores, the lowest label wins."""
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
    """Fill one boundary's row of ``enter`` and ``source`` from its ``alpha`` and the ``[STATES]`` start scores."""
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
