"""Gaussian emissions whose features are independent."""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, least_std, own_floats, spread_of, weighted_means
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, as_floats, assign, log_of

# The matrix product in `_squared_distances` is precise for a state up to this squared distance from the average of all
# the means, measured in the state's own deviations.
_FARTHEST = 1e6


class GaussianEmissions(Emissions):
    """Each state emits from a diagonal Gaussian. ``mean`` and ``std`` are ``[states, features]``.

    Fitting keeps ``std`` at ``min_std`` or more. By default that is 1e-8 of the data's own deviation or, for
    rounded data, the deviation of the rounding: 0.29 for whole numbers.
    """

    def __init__(self, mean: Values, std: Values, min_std: float | None = None) -> None:
        super().__init__()
        self.mean = nn.Parameter(as_floats(mean, "mean", 2))
        self.log_std = nn.Parameter(log_of(std, "std", 2, zero_allowed=False).to(self.mean.dtype))
        if self.mean.shape != self.log_std.shape:
            raise ValueError(f"mean has shape {tuple(self.mean.shape)} and std {tuple(self.log_std.shape)}")
        self.min_std = min_std

    @classmethod
    def _from_shares(cls, observations: Tensor, weights: Tensor, generator: torch.Generator) -> "GaussianEmissions":
        """Fit each state to its ``[frames, states]`` weights. One with none keeps the whole data's mean and spread."""
        vectors = as_vectors(observations)
        states = weights.shape[1]
        dtype = own_floats(observations)
        mean = vectors.nanmean(0).nan_to_num().expand(states, -1).to(dtype)
        std = spread_of(vectors).expand(states, -1).to(dtype)
        distribution = cls(mean, std)
        distribution.update(observations, weights)
        return distribution

    @property
    def std(self) -> Tensor:
        """Each feature's deviation in each state, ``[states, features]``."""
        return self.log_std.exp()

    @property
    def _features(self) -> int:
        return self.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        """Return each state's log density of each frame, ``[frames, states]``, over the features that the frame has."""
        vectors = as_vectors(observations, self._features)
        mean = widened(self.mean)
        log_std = widened(self.log_std)
        is_present = (~vectors.isnan()).to(mean.dtype)
        distances = _squared_distances(vectors, is_present, mean, precision=(-2 * log_std).exp())
        log_normalisers = log_std + 0.5 * math.log(2 * math.pi)
        # This is -distances / 2 - is_present @ log_normalisers.T, in one pass.
        return torch.addmm(distances, is_present, log_normalisers.T, beta=-0.5, alpha=-1).to(self.mean.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        """Set each state to the mean and the deviation of the frames, weighted by its ``[frames, states]`` shares."""
        vectors = as_vectors(observations, self._features)
        weights = widened(weights)
        means, totals = weighted_means(vectors, weights)
        assign(self.mean, means, where=totals > 0)

        squares = torch.zeros_like(totals)
        for state in totals.any(1).nonzero()[:, 0].tolist():
            squares[state] = weights[:, state] @ (vectors - self.mean[state]).nan_to_num().square()
        std = (squares / totals).sqrt().maximum(least_std(vectors, self.min_std))
        assign(self.log_std, std.log(), where=totals > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw a vector for each of ``[frames]`` states, as ``[frames, features]``."""
        mean = self.mean[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        return mean + self.std[states] * noise


def _squared_distances(vectors: Tensor, is_present: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    """Return ``Σ precision (x - mean)²`` over the features that are present, as ``[frames, states]``.

    The square is multiplied out, so that one matrix product does the work, with no ``[frames, states, features]``
    tensor. Its terms cancel for a narrow state far from the rest, so such a state is done again directly.

    Args:
        vectors: x, ``[frames, features]``, with NaN for a missing value.
        is_present: ``[frames, features]``, 1 where there is a value and 0 where there is none.
        mean: ``[states, features]``.
        precision: ``[states, features]``, one over each variance.
    """
    centre = mean.detach().mean(0)
    values = (vectors - centre).nan_to_num()
    offsets = mean - centre
    constant_terms = offsets**2 * precision
    powers = torch.cat((values**2, values, is_present), 1)
    coefficients = torch.cat((precision, -2 * offsets * precision, constant_terms), 1)
    distances = powers @ coefficients.T

    is_far = constant_terms.sum(1) > _FARTHEST
    for state in is_far.nonzero()[:, 0].tolist():
        distances[:, state] = (vectors - mean[state]).nan_to_num().square() @ precision[state]
    return distances
