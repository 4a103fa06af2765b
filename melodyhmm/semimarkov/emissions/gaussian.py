"""Gaussians whose features are independent."""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors, least_std, own_floats, spread_of, weighted_means
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, as_floats, assign, log_of

_FARTHEST = 1e6  # a mean's squared distance from the centre, in its own deviations, up to which products are precise


class GaussianEmissions(Emissions):
    """Diagonal Gaussians, with ``[states, features]`` tables.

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
        vectors = as_vectors(observations)
        tables = (vectors.nanmean(0).nan_to_num(), spread_of(vectors))
        mean, std = (table.expand(weights.shape[1], -1).to(own_floats(observations)) for table in tables)
        (distribution := cls(mean, std)).update(observations, weights)
        return distribution

    @property
    def std(self) -> Tensor:
        return self.log_std.exp()

    @property
    def _features(self) -> int:
        return self.mean.shape[1]

    def forward(self, observations: Tensor) -> Tensor:
        vectors, mean, log_std = as_vectors(observations, self.mean.shape[1]), widened(self.mean), widened(self.log_std)
        present, precision = (~vectors.isnan()).to(mean.dtype), (-2 * log_std).exp()
        # Matrix products spare a [frames, states, features] tensor, but cancel for a narrow state far from the rest.
        centre = mean.detach().mean(0)
        values, offsets = (vectors - centre).nan_to_num(), mean - centre
        squares = offsets**2 * precision
        powers = torch.cat((values**2, values, present), 1)
        distances = powers @ torch.cat((precision, -2 * offsets * precision, squares), 1).T
        for state in (squares.sum(1) > _FARTHEST).nonzero()[:, 0].tolist():
            distances[:, state] = (vectors - mean[state]).nan_to_num().square() @ precision[state]
        constants = log_std + 0.5 * math.log(2 * math.pi)
        return torch.addmm(distances, present, constants.T, beta=-0.5, alpha=-1).to(self.mean.dtype)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        vectors, weights = as_vectors(observations, self.mean.shape[1]), widened(weights)
        means, totals = weighted_means(vectors, weights)
        assign(self.mean, means, totals > 0)
        squares = torch.zeros_like(totals)
        for state in totals.any(1).nonzero()[:, 0].tolist():
            squares[state] = weights[:, state] @ (vectors - self.mean[state]).nan_to_num().square()
        assign(self.log_std, (squares / totals).sqrt().maximum(least_std(vectors, self.min_std)).log(), totals > 0)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.mean[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        return mean + self.std[states] * noise
