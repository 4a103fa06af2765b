"""Symbols from a finite alphabet."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.emissions.base import Emissions
from melodyhmm.semimarkov.logspace import normalise, widened
from melodyhmm.semimarkov.observations import whole_numbers
from melodyhmm.semimarkov.parameters import LogTables, Values, log_of


class CategoricalEmissions(Emissions, LogTables):
    """Symbols ``0..symbols - 1``, with ``probabilities`` of shape ``[states, symbols]``."""

    logits: Tensor

    def __init__(self, probabilities: Values) -> None:
        super().__init__()
        self._add_table("logits", log_of(probabilities, "probabilities", 2))

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        distribution = cls(torch.ones(weights.shape[1], max(0, int(observations.max())) + 1, device=weights.device))
        distribution.update(observations, weights)
        return distribution

    @property
    def probabilities(self) -> Tensor:
        return normalise(self._table("logits")).exp()

    @property
    def _features(self) -> int:
        return 1

    def forward(self, observations: Tensor) -> Tensor:
        return normalise(self._table("logits")).T[self._symbols(observations)]

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        weights = widened(weights)
        counts = weights.new_zeros(self.logits.shape).index_add_(1, self._symbols(observations), weights.T)
        self._reestimate("logits", counts)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.multinomial(self.probabilities[states], 1, generator=generator)[:, 0]

    def _symbols(self, observations: Tensor) -> Tensor:
        if observations.shape[1:] not in ((), (1,)):
            raise ValueError("categorical observations must be integers of shape [batch, frames]")
        return whole_numbers(observations.flatten(), "categorical observations", 0, self.logits.shape[1] - 1)
