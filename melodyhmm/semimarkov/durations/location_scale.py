"""Distributions with a centre and a spread."""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.parameters import Values, as_floats, assign, log_of


class _LocationScale(Durations):
    """A distribution with a centre and a spread on some axis of the duration."""

    def __init__(self, location: Tensor, log_scale: Tensor, longest: int, min_scale: float) -> None:
        super().__init__(longest)
        if location.shape != log_scale.shape:
            raise ValueError(f"{len(location)} centres were given with {len(log_scale)} spreads")
        if not min_scale > 0:
            raise ValueError(f"the least spread must be above zero, not {min_scale}")
        self.location, self.log_scale = nn.Parameter(location), nn.Parameter(log_scale)
        self.min_scale = min_scale

    def _axis(self, frames: Tensor) -> Tensor:
        return frames

    def _precise(self, frames: Tensor) -> Tensor:
        return frames.to(torch.promote_types(frames.dtype, self.location.dtype))

    def _squared_distance(self, frames: Tensor) -> Tensor:
        return ((self._axis(self._precise(frames)) - self.location[:, None]) / self.log_scale.exp()[:, None]) ** 2

    def _weights(self, frames: Tensor, counts: Tensor) -> Tensor:
        return counts

    def log_density(self, frames: Tensor) -> Tensor:
        return -0.5 * (self._squared_distance(frames) + math.log(2 * math.pi)) - self.log_scale[:, None]

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        values, weights, totals = self._axis(frames), self._weights(frames, counts), counts.sum(1)
        assign(self.location, (weights * values).sum(1) / weights.sum(1), totals > 0)
        variance = (weights * (values - self.location[:, None]) ** 2).sum(1) / totals
        assign(self.log_scale, 0.5 * variance.log(), totals > 0)
        self._constrain()

    def _constrain(self) -> None:
        if self.log_scale.requires_grad:
            self.log_scale.clamp_(min=math.log(self.min_scale))


class GaussianDurations(_LocationScale):
    """A Gaussian with ``mean`` and ``std`` (``[states]``, in frames). Fitting keeps ``std`` at ``min_std`` or more."""

    def __init__(self, mean: Values, std: Values, longest: int, min_std: float = 0.25) -> None:
        super().__init__(as_floats(mean, "mean", 1), log_of(std, "std", 1, zero_allowed=False), longest, min_std)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls([longest / 2] * states, [longest] * states, longest)

    @property
    def _min_std(self) -> float:
        return self.min_scale

    @property
    def mean(self) -> Tensor:
        return self.location

    @property
    def std(self) -> Tensor:
        return self.log_scale.exp()


class LogNormalDurations(_LocationScale):
    """The log of the duration is Gaussian, about ``median`` frames with deviation ``sigma`` (both ``[states]``)."""

    def __init__(self, median: Values, sigma: Values, longest: int, min_sigma: float = 0.05) -> None:
        location, log_scale = log_of(median, "median", 1, False), log_of(sigma, "sigma", 1, False)
        super().__init__(location, log_scale, longest, min_sigma)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls([math.sqrt(longest)] * states, [2.0] * states, longest)

    @property
    def _min_sigma(self) -> float:
        return self.min_scale

    @property
    def median(self) -> Tensor:
        return self.location.exp()

    @property
    def sigma(self) -> Tensor:
        return self.log_scale.exp()

    def _axis(self, frames: Tensor) -> Tensor:
        return frames.log()

    def log_density(self, frames: Tensor) -> Tensor:
        return super().log_density(frames) - self._precise(frames).log()


class LogStudentDurations(LogNormalDurations):
    """As ``LogNormalDurations``, with the heavy tails of Student's t with ``freedom`` degrees of freedom."""

    def __init__(
        self, median: Values, sigma: Values, longest: int, min_sigma: float = 0.05, freedom: float = 3
    ) -> None:
        super().__init__(median, sigma, longest, min_sigma)
        self.freedom = freedom

    def _weights(self, frames: Tensor, counts: Tensor) -> Tensor:
        return counts * (self.freedom + 1) / (self.freedom + self._squared_distance(frames))

    def log_density(self, frames: Tensor) -> Tensor:
        half = (self.freedom + 1) / 2
        constant = math.lgamma(half) - math.lgamma(self.freedom / 2) - 0.5 * math.log(self.freedom * math.pi)
        tails = half * torch.log1p(self._squared_distance(frames) / self.freedom)
        return constant - tails - self.log_scale[:, None] - self._precise(frames).log()
