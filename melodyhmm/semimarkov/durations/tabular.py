"""A distribution of any shape."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.logspace import normalise
from melodyhmm.semimarkov.parameters import LogTables, Values, log_of


class TabularDurations(Durations, LogTables):
    """Any distribution: ``probabilities[state, d]`` is that of ``d + 1`` frames."""

    def __init__(self, probabilities: Values) -> None:
        logits = log_of(probabilities, "probabilities", 2)
        super().__init__(logits.shape[1])
        self._add_table("logits", logits)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(torch.ones(states, longest))

    @property
    def probabilities(self) -> Tensor:
        return self().exp()

    def log_density(self, frames: Tensor) -> Tensor:
        return normalise(self._table("logits"))[:, frames.long() - 1]

    def _improve(self, counts: Tensor, refinements: int) -> None:
        self._reestimate("logits", counts)
