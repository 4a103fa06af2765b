"""A distribution of durations that may have any shape."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.logspace import normalise
from melodyhmm.semimarkov.parameters import LogTables, Values, log_of


class TabularDurations(Durations, LogTables):
    """Each duration has its own probability: ``probabilities[state, d]`` is that of ``d + 1`` frames."""

    def __init__(self, probabilities: Values) -> None:
        logits = log_of(probabilities, "probabilities", 2)
        super().__init__(longest=logits.shape[1])
        self._add_table("logits", logits)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(torch.ones(states, longest))

    @property
    def probabilities(self) -> Tensor:
        """The ``[states, longest]`` table. Each row sums to one."""
        return self().exp()

    def log_density(self, frames: Tensor) -> Tensor:
        """Look up whole ``frames`` from 1 to ``longest``, and return ``[states, durations]`` log probabilities."""
        return normalise(self._table("logits"))[:, frames.long() - 1]

    def _improve(self, counts: Tensor, refinements: int) -> None:
        """Take the relative frequencies, which are the exact maximum and need no refinement."""
        self._reestimate("logits", counts)
