"""The tables that the summing recursion reads, and those that it fills.

The notation is that of Pikrakis and Theodoridis's paper on melody spotting. The symbols are the whole numbers
``-G..G``. A state scores a segment's symbols one by one (δ) or by their sum (δ̂), whichever is better.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, widened
from melodyhmm.semimarkov.recursions.summing.lattice import ANYWHERE


@dataclass(frozen=True)
class SummingModel:
    """The paper's model H = {π, A, B, G}, as log potentials: π is ``initial``, A ``transitions``, B ``emissions``.

    A model has one or more *variants*, such as tempos. They differ only in their durations and their final potentials,
    and are decoded side by side. A path keeps to one variant.
    """

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states], from row to column
    emissions: Tensor  # [states, 2 G + 1], for the symbols -G..G
    durations: Tensor  # [states, longest, variants]; index d is for d + 1 symbols
    sums: Tensor  # [states] bool: whether the state may score a segment by the sum of its symbols
    # [states]: a penalty on δ̂, in nats. It is multiplied by the share of the segment in which the running sum of the
    # symbols is away from the value that it has at the segment's end.
    stray_cost: Tensor
    starts_at: Tensor  # [states]: the kinds of boundary at which the state may start, as in ``boundary_rules``
    ends_at: Tensor  # [states]: the kinds of boundary at which the state may end
    final: Tensor  # [states, variants]
    free_start: bool  # whether a path may start at any boundary, not only at the first

    @classmethod
    def plain(
        cls, initial: Tensor, transitions: Tensor, emissions: Tensor, durations: Tensor, final: Tensor, free_start: bool
    ) -> "SummingModel":
        """Make the paper's own model: one variant, whose states may all emit a sum, and start and end anywhere.

        ``durations`` is ``[states, longest]`` and ``final`` is ``[states]``. Scores add up over a whole sequence, so
        the tables become float64.
        """
        initial = widened(initial)
        anywhere = torch.full_like(initial, ANYWHERE, dtype=torch.int32)
        return cls(
            initial=initial,
            transitions=widened(transitions),
            emissions=widened(emissions),
            durations=widened(durations)[..., None],
            sums=torch.ones_like(initial, dtype=torch.bool),
            stray_cost=torch.zeros_like(initial),
            starts_at=anywhere,
            ends_at=anywhere,
            final=widened(final)[:, None],
            free_start=free_start,
        )

    @property
    def tables(self) -> list[Tensor]:
        """The tables that the recursion reads, in the kernels' order. Only the tracing of paths reads ``final``."""
        scores = [self.initial, self.transitions, self.emissions, self.durations]
        rules = [self.sums, self.stray_cost, self.starts_at, self.ends_at]
        return scores + rules

    @property
    def widest(self) -> int:
        """G, the largest symbol. It is also the column of ``emissions`` for the symbol zero."""
        return self.emissions.shape[1] // 2

    @cached_property
    def longest(self) -> Tensor:
        """Each state's longest possible duration in symbols, ``[states]``."""
        durations = torch.arange(1, self.durations.shape[1] + 1, device=self.durations.device)
        is_possible = self.durations.amax(2) > IMPOSSIBLE
        return (is_possible * durations).amax(1)


class SummingTrellis(NamedTuple):
    """The paper's arrays, each ``[batch, boundaries, states, variants]``, for the best path that ends a state there."""

    alpha: Tensor  # the path's log score
    psi: Tensor  # the state before
    c: Tensor  # the steps of the lattice that it spent in the state
    s: Tensor  # whether its last segment was scored by the sum of its symbols (δ̂)
