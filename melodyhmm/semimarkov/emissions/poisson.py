"""Counts."""

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, own_floats, weighted_means
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, assign, log_of

_LEAST_LOG_RATE = -80.0  # stands for a rate of zero, and keeps the parameter finite


class PoissonEmissions(Emissions):
    """Independent counts, with means ``rates`` of shape ``[states, features]``."""

    def __init__(self, rates: Values) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(log_of(rates, "rates", 2).clamp(min=_LEAST_LOG_RATE))

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        shape = (weights.shape[1], as_vectors(observations).shape[1])
        distribution = cls(weights.new_ones(shape, dtype=own_floats(observations)))
        distribution.update(observations, weights)
        return distribution

    @property
    def rates(self) -> Tensor:
        return self.log_rates.exp()

    @property
    def _features(self) -> int:
        return self.log_rates.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        counts, log_rates = self._counts(observations), widened(self.log_rates).T
        present, counts = (~counts.isnan()).to(counts.dtype), counts.nan_to_num()
        scores = counts @ log_rates - present @ log_rates.exp() - (counts + 1).lgamma().sum(1, keepdim=True)
        return scores.to(self.log_rates.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        means, totals = weighted_means(self._counts(observations), widened(weights))
        assign(self.log_rates, means.log().clamp(min=_LEAST_LOG_RATE), totals > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.rates[states], generator).long()

    def _counts(self, observations: Tensor) -> Tensor:
        counts = as_vectors(observations, self.log_rates.shape[1])
        if ((counts < 0) | (counts.frac() > 0)).any():
            raise ValueError("Poisson observations must be whole numbers, zero or more")
        return counts
