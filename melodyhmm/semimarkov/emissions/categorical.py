"""Emissions of symbols from a finite alphabet."""

import torch
from torch import Tensor

from melodyhmm.semimarkov.emissions.base import Emissions
from melodyhmm.semimarkov.logspace import normalise, widened
from melodyhmm.semimarkov.observations import whole_numbers
from melodyhmm.semimarkov.parameters import LogTables, Values, floored, log_of

# A starting probability is at least this, divided by the number of symbols. A fit has the same floor by default.
_LEAST_FIRST_PROBABILITY = 1e-6


class CategoricalEmissions(Emissions, LogTables):
    """Each state emits one of the symbols ``0..symbols - 1``, with ``probabilities`` of shape ``[states, symbols]``."""

    logits: Tensor

    def __init__(self, probabilities: Values) -> None:
        super().__init__()
        self._add_table("logits", log_of(probabilities, "probabilities", 2))

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> Emissions:
        """Make a starting distribution from each state's ``[frames, states]`` weights of the observed symbols.

        The alphabet ends with the highest symbol that is observed, and every symbol in it stays possible.
        """
        states = weights.shape[1]
        symbols = max(0, int(observations.max())) + 1
        distribution = cls(torch.ones(states, symbols, device=weights.device))
        uniform = distribution._table("logits")
        distribution.update(observations, weights)

        # A fit keeps a zero, as the user's own ban, so a symbol that the data lacks must start above zero.
        counted = distribution._table("logits")
        distribution._set_table("logits", floored(counted, uniform, _LEAST_FIRST_PROBABILITY))
        return distribution

    @property
    def probabilities(self) -> Tensor:
        """The ``[states, symbols]`` table. Each row sums to one."""
        return normalise(self._table("logits")).exp()

    @property
    def _features(self) -> int:
        return 1

    def forward(self, observations: Tensor) -> Tensor:
        """Look up each state's log probability of each of ``[frames]`` symbols, as ``[frames, states]``."""
        by_symbol = normalise(self._table("logits")).T
        return by_symbol[self._symbols(observations)]

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Set the probabilities to each state's relative frequencies, given its ``[frames, states]`` shares."""
        weights = widened(weights)
        counts = weights.new_zeros(self.logits.shape)
        counts.index_add_(1, self._symbols(observations), weights.T)
        self._reestimate("logits", counts)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw a symbol for each of ``[frames]`` states."""
        return torch.multinomial(self.probabilities[states], 1, generator=generator)[:, 0]

    def _symbols(self, observations: Tensor) -> Tensor:
        """Check that the observations are symbols of the alphabet, and return them as ``[frames]`` integers."""
        if observations.shape[1:] not in ((), (1,)):
            raise ValueError("categorical observations must be integers of shape [batch, frames]")
        return whole_numbers(observations.flatten(), "categorical observations", 0, self.logits.shape[1] - 1)
