"""Hold many chains as padded tables on a device, so that one launch advances all of them.

A *chain* is a melody as a graph, in which a *node* is a note, and a *rate* is one of the tempos that are tried.
``graph.Chain`` describes its tables. γ is the recursion's table of scores, with a *slot* for each node that is kept.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.graph import FLOOR, START, Chain
from melodyhmm.runtime.transfers import upload


@dataclass(frozen=True)
class Chains:
    """A batch of chains, whose tables are those of ``Chain`` with a first axis.

    Short chains are padded with nodes in which no path ends. A node with few edges is padded with copies of its last.
    """

    rows: Tensor  # [chains, nodes]
    by_rate: Tensor  # [chains, nodes, 3, rates]: lengths, stretches and gains
    origins: Tensor  # [chains, nodes, edges]
    edge_scores: Tensor  # [chains, nodes, edges]
    start_scores: Tensor  # [chains, rates]
    move_costs: Tensor  # [chains, farthest move]
    final_scores: Tensor  # [chains, nodes]
    # The loop over nodes reads these, so they stay on the host.
    edge_counts: tuple[int, ...]  # for each node, the most edges that it has in any chain
    may_end: tuple[bool, ...]  # for each node, whether a path of any chain may end in it
    reach_back: int  # the greatest `Chain.reach_back`

    @classmethod
    def of(cls, chains: Sequence[Chain], device: torch.device) -> "Chains":
        """Pad chains to one size and send them to a device. They must have the same rates and farthest move."""
        edge_counts = stacked([np.diff(chain.first_edge) for chain in chains], padding=1).max(axis=0)
        by_rate = []
        origins = []
        edge_scores = []
        for chain in chains:
            edges = _padded_edges(chain, edge_counts.max())
            by_rate.append(np.stack((chain.lengths, chain.stretches, chain.gains), axis=1))
            origins.append(chain.origins[edges])
            edge_scores.append(chain.edge_scores[edges])
        final_scores = stacked([chain.final_scores for chain in chains], padding=FLOOR)
        may_end = final_scores.max(axis=0) > FLOOR
        return cls(
            rows=upload(stacked([chain.rows for chain in chains], padding=0), device),
            by_rate=upload(stacked(by_rate, padding=1), device),
            origins=upload(stacked(origins, padding=START), device),
            edge_scores=upload(stacked(edge_scores, padding=0), device),
            start_scores=upload(np.stack([chain.start_scores for chain in chains]), device),
            move_costs=upload(np.stack([chain.move_costs for chain in chains]), device),
            final_scores=upload(final_scores, device),
            edge_counts=tuple(edge_counts.tolist()),
            may_end=tuple(may_end.tolist()),
            reach_back=max(chain.reach_back for chain in chains),
        )

    def take(self, numbers: Tensor) -> "Chains":
        """Pick the chains with these numbers, which may repeat, so that each sequence of a batch has its own."""
        return replace(
            self,
            rows=self.rows[numbers],
            by_rate=self.by_rate[numbers],
            origins=self.origins[numbers],
            edge_scores=self.edge_scores[numbers],
            start_scores=self.start_scores[numbers],
            move_costs=self.move_costs[numbers],
            final_scores=self.final_scores[numbers],
        )

    def origin_slots(self, slots: int) -> Tensor:
        """Find the slot of γ that holds each edge's origin, as ``definition.empty_gamma`` lays them out."""
        return (self.origins % slots).masked_fill(self.origins == START, slots)

    @cached_property
    def move_totals(self) -> Tensor:
        """Add up the cost of each change of rate, from the farthest down to the farthest up.

        The result is ``[chains, 2 * farthest move + 1]``, with the zero of staying in its middle.
        """
        upward = F.pad(self.move_costs, (1, 0)).cumsum(1, dtype=torch.int32)
        downward = upward[:, 1:].flip(1)
        return torch.cat((downward, upward), dim=1)

    def with_endings(self, best: Tensor, node: int, ended: Tensor) -> Tensor:
        """Raise the best scores so far to those of the paths that end in one node, at any rate.

        Args:
            best: ``[batch, shifts, boundaries]``. The best scores of the paths that end in earlier nodes.
            node: The node's number.
            ended: ``[batch, shifts, rates, boundaries]``. The node's scores.
        """
        if not self.may_end[node]:
            return best
        final_scores = self.final_scores[:, node, None, None]
        raised = best.maximum(ended.amax(dim=2) + final_scores)
        return torch.where(final_scores > FLOOR, raised, best)


def _padded_edges(chain: Chain, width: int) -> NDArray:
    """List the numbers of each node's edges as ``[nodes, width]``, with its last repeated to fill the row."""
    first_edges = chain.first_edge[:-1, None]
    last_edges = chain.first_edge[1:, None] - 1
    return np.minimum(first_edges + np.arange(width), last_edges)


def stacked(tables: Sequence[NDArray], padding: float) -> NDArray:
    """Stack arrays that differ in the length of their first axis, padding each at its end."""
    longest = max(len(table) for table in tables)
    result = np.full((len(tables), longest, *tables[0].shape[1:]), padding, tables[0].dtype)
    for row, table in zip(result, tables, strict=True):
        row[: len(table)] = table
    return result


def kind_of(chain: Chain) -> Hashable:
    """Return a key that is equal for chains that can share a batch.

    Their nodes, and their frames, are within a factor of two. So at most three quarters of the batch is padding.
    """
    rates = len(chain.start_scores)
    farthest_move = len(chain.move_costs)
    return rates, farthest_move, len(chain.rows).bit_length(), chain.longest.bit_length()


def alike(kinds: Sequence[Hashable]) -> Iterator[list[int]]:
    """Yield the positions of each distinct kind, in the order in which the kinds first appear."""
    positions: dict[Hashable, list[int]] = {}
    for position, kind in enumerate(kinds):
        positions.setdefault(kind, []).append(position)
    yield from positions.values()
