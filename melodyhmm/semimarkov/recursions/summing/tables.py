"""The tables that the summing recursion reads, and those that it fills."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE


@dataclass(frozen=True)
class SummingModel:
    """H = {π, A, B, G} in log space. *Variants* share all but their durations, and are decoded side by side."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states]
    emissions: Tensor  # [states, 2 G + 1], for the symbols -G..G
    durations: Tensor  # [states, longest, variants]; index d is for d + 1 symbols
    sums: Tensor  # [states] bool: whether δ̂ applies
    stray_cost: Tensor  # [states]
    starts_at: Tensor  # [states]: the kinds of boundary at which the state may start
    ends_at: Tensor  # [states]
    final: Tensor  # [states, variants]
    free_start: bool  # whether a path may start at any boundary, not only at the first

    @property
    def tables(self) -> list[Tensor]:
        """Those that the recursion reads."""
        return [getattr(self, field.name) for field in fields(self)[:-2]]

    @cached_property
    def longest(self) -> Tensor:
        """Each state's longest possible duration in symbols, ``[states]``."""
        durations = torch.arange(1, self.durations.shape[1] + 1, device=self.durations.device)
        return ((self.durations.amax(2) > IMPOSSIBLE) * durations).amax(1)


class SummingTrellis(NamedTuple):
    """The paper's arrays, each ``[batch, boundaries, states, variants]``."""

    alpha: Tensor
    psi: Tensor  # the state before
    c: Tensor  # lattice steps spent in the state
    s: Tensor  # whether δ̂ won
