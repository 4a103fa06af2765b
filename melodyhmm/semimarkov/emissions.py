"""What a state emits in one frame."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import Values, as_floats, log_of, normalise, reestimate


class Emissions(nn.Module, ABC):
    """The base of emission laws. A subclass gives ``forward``; ``update`` and ``sample`` are optional."""

    @abstractmethod
    def forward(self, observations: Tensor) -> Tensor:
        """Each state's log probability of each observation: ``[frames, ...]`` to ``[frames, states]``."""

    def update(self, observations: Tensor, weights: Tensor) -> None:
        """The M-step, given each state's share of each frame, ``[frames, states]``. By default nothing changes."""

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One observation for each of ``[frames]`` states."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample()")


class CategoricalEmissions(Emissions):
    """Symbols ``0..symbols - 1``, with ``probabilities`` of shape ``[states, symbols]``."""

    def __init__(self, probabilities: Values) -> None:
        super().__init__()
        self.logits = nn.Parameter(log_of(probabilities, "probabilities", 2))

    @property
    def probabilities(self) -> Tensor:
        return normalise(self.logits).exp()

    def forward(self, observations: Tensor) -> Tensor:
        symbols = self.logits.shape[1]
        if observations.is_floating_point() or observations.dim() != 1:
            raise ValueError("categorical observations must be integers of shape [batch, frames]")
        if ((observations < 0) | (observations >= symbols)).any():
            raise ValueError(f"categorical observations must lie in 0..{symbols - 1}")
        return normalise(self.logits).T[observations.long()]

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        counts = weights.new_zeros(self.logits.shape).index_add_(1, observations.long(), weights.T)
        self.logits.copy_(reestimate(self.logits, counts))

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.multinomial(self.probabilities[states], 1, generator=generator)[:, 0]


class GaussianEmissions(Emissions):
    """Diagonal Gaussians, with ``[states, features]`` tables. Fitting keeps ``std`` at ``min_std`` or more."""

    def __init__(self, mean: Values, std: Values, min_std: float = 1e-3) -> None:
        super().__init__()
        self.mean = nn.Parameter(as_floats(mean, "mean", 2))
        self.log_std = nn.Parameter(log_of(std, "std", 2, zero_allowed=False).to(self.mean.dtype))
        if self.mean.shape != self.log_std.shape:
            raise ValueError(f"mean has shape {tuple(self.mean.shape)} and std {tuple(self.log_std.shape)}")
        self.min_std = min_std

    @property
    def std(self) -> Tensor:
        return self.log_std.exp()

    def forward(self, observations: Tensor) -> Tensor:
        if observations.shape[1:] != self.mean.shape[1:]:
            raise ValueError(f"Gaussian observations must have shape [batch, frames, {self.mean.shape[1]}]")
        # Matrix products spare a [frames, states, features] tensor; centring keeps them precise.
        centre = self.mean.detach().mean(0)
        values, mean, precision = observations.to(centre.dtype) - centre, self.mean - centre, (-2 * self.log_std).exp()
        distance = values**2 @ precision.T - 2 * values @ (mean * precision).T + (mean**2 * precision).sum(1)
        return -0.5 * distance - (self.log_std + 0.5 * math.log(2 * math.pi)).sum(1)

    @torch.no_grad()
    def update(self, observations: Tensor, weights: Tensor) -> None:
        observations = observations.to(weights.dtype)
        for state in (weights.sum(0) > 0).nonzero()[:, 0].tolist():
            shares = weights[:, state] / weights[:, state].sum()
            self.mean[state] = shares @ observations
            variance = shares @ (observations - self.mean[state]) ** 2
            self.log_std[state] = 0.5 * variance.clamp(min=self.min_std**2).log()

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.mean[states]
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        return mean + self.std[states] * noise
