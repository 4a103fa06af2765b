"""Many chains as padded tables on a device, so that one launch advances all of them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.align.chain.graph import FLOOR, START, Chain
from melodyhmm.runtime.transfers import upload


@dataclass(frozen=True)
class Chains:
    """As ``Chain``, with a first axis. No path ends in a node of padding, and a node's spare edges repeat its last."""

    rows: Tensor  # [chains, nodes]
    by_rate: Tensor  # [chains, nodes, 3, rates]: lengths, stretches and gains
    origins: Tensor  # [chains, nodes, edges]
    edge_scores: Tensor  # [chains, nodes, edges]
    start_scores: Tensor  # [chains, rates]
    move_costs: Tensor  # [chains, farthest move]
    final_scores: Tensor  # [chains, nodes]
    edge_counts: tuple[int, ...]  # the most that each node has
    may_end: tuple[bool, ...]  # in any chain
    reach_back: int

    @classmethod
    def of(cls, chains: Sequence[Chain], device: torch.device) -> "Chains":
        """They must have the same rates and farthest move."""
        counts = stacked([np.diff(chain.first_edge) for chain in chains], 1).max(0)
        edges = [
            np.minimum(chain.first_edge[:-1, None] + np.arange(counts.max()), chain.first_edge[1:, None] - 1)
            for chain in chains
        ]
        finals = stacked([chain.final_scores for chain in chains], FLOOR)
        tables: list[Any] = [
            stacked([chain.rows for chain in chains], 0),
            stacked([np.stack(chain[1:4], 1) for chain in chains], 1),
            stacked([chain.origins[own] for chain, own in zip(chains, edges, strict=True)], START),
            stacked([chain.edge_scores[own] for chain, own in zip(chains, edges, strict=True)], 0),
            np.stack([chain.start_scores for chain in chains]),
            np.stack([chain.move_costs for chain in chains]),
            finals,
        ]
        tables = [upload(table, device) for table in tables]
        tables += [tuple(counts.tolist()), tuple((finals.max(0) > FLOOR).tolist())]
        return cls(*tables, max(chain.reach_back for chain in chains))  # type: ignore[call-arg]

    def take(self, numbers: Tensor) -> "Chains":
        """A chain for each sequence of a batch."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        taken: dict[str, Any] = {name: table[numbers] for name, table in fields.items() if isinstance(table, Tensor)}
        return replace(self, **taken)

    def origin_slots(self, slots: int) -> Tensor:
        return (self.origins % slots).masked_fill(self.origins == START, slots)

    @cached_property
    def move_totals(self) -> Tensor:
        """``[chains, 2 * farthest move + 1]``: the cost of each move, from the farthest down to the farthest up."""
        outward = F.pad(self.move_costs, (1, 0)).cumsum(1, dtype=torch.int32)
        return torch.cat((outward[:, 1:].flip(1), outward), 1)

    def with_endings(self, best: Tensor, node: int, ended: Tensor) -> Tensor:
        """Raise ``[batch, shifts, boundaries]`` scores to those of the paths that end in this node, at any rate."""
        if not self.may_end[node]:
            return best
        final = self.final_scores[:, node, None, None]
        return torch.where(final > FLOOR, best.maximum(ended.amax(2) + final), best)


def stacked(tables: Sequence[NDArray], padding: float) -> NDArray:
    """Arrays that differ in their first axis, as one."""
    result = np.full((len(tables), max(map(len, tables)), *tables[0].shape[1:]), padding, tables[0].dtype)
    for row, table in zip(result, tables, strict=True):
        row[: len(table)] = table
    return result


def kind_of(chain: Chain) -> Hashable:
    """Chains of one kind can share a batch, of which at most three quarters is then padding."""
    return len(chain.start_scores), len(chain.move_costs), len(chain.rows).bit_length(), chain.longest.bit_length()


def alike(kinds: Sequence[Hashable]) -> Iterator[list[int]]:
    """The positions of each kind."""
    for kind in dict.fromkeys(kinds):
        yield [at for at, other in enumerate(kinds) if other == kind]
