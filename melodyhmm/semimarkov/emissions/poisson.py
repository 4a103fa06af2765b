"""Emissions of counts."""

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, own_floats, weighted_means
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, assign, log_of

_LEAST_LOG_RATE = -80.0  # stands for a rate of zero, and keeps the parameter finite


class PoissonEmissions(Emissions):
    """Each state emits independent Poisson counts, whose means ``rates`` are ``[states, features]``."""

    def __init__(self, rates: Values) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(log_of(rates, "rates", 2).clamp(min=_LEAST_LOG_RATE))

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        """Fit each state to its ``[frames, states]`` weights. A state with none keeps the rate 1."""
        states = weights.shape[1]
        features = as_vectors(observations).shape[1]
        distribution = cls(weights.new_ones((states, features), dtype=own_floats(observations)))
        distribution.update(observations, weights)
        return distribution

    @property
    def rates(self) -> Tensor:
        """Each feature's mean count in each state, ``[states, features]``."""
        return self.log_rates.exp()

    @property
    def _features(self) -> int:
        return self.log_rates.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        """Return ``Σ log(rate^k e^-rate / k!)`` over the counts ``k`` that each frame has, as ``[frames, states]``."""
        counts = self._counts(observations)
        is_present = (~counts.isnan()).to(counts.dtype)
        counts = counts.nan_to_num()
        log_rates = widened(self.log_rates).T
        log_factorials = (counts + 1).lgamma().sum(1, keepdim=True)
        scores = counts @ log_rates - is_present @ log_rates.exp() - log_factorials
        return scores.to(self.log_rates.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Set each state's rates to the mean counts, weighted by its ``[frames, states]`` shares."""
        means, totals = weighted_means(self._counts(observations), widened(weights))
        assign(self.log_rates, means.log().clamp(min=_LEAST_LOG_RATE), where=totals > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw counts for each of ``[frames]`` states, as ``[frames, features]`` integers."""
        return torch.poisson(self.rates[states], generator).long()

    def _counts(self, observations: Tensor) -> Tensor:
        """Check that the observations are counts or NaN, and return them as ``[frames, features]`` in float64."""
        counts = as_vectors(observations, self._features)
        if ((counts < 0) | (counts.frac() > 0)).any():
            raise ValueError("Poisson observations must be whole numbers, zero or more")
        return counts
