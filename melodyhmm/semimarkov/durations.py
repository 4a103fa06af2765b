"""How long a state lasts. Durations are whole frames, from 1 to ``longest``."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import Values, as_floats, log_of, normalise, reestimate

_REFINEMENTS = 20


class Durations(nn.Module, ABC):
    """The base of duration laws. A subclass gives ``log_density``, and ``estimate`` if it is to be fitted."""

    def __init__(self, longest: int) -> None:
        super().__init__()
        if longest < 1:
            raise ValueError(f"longest must be at least 1 frame, not {longest}")
        self.frames: Tensor
        self.register_buffer("frames", torch.arange(1.0, longest + 1), persistent=False)

    @abstractmethod
    def log_density(self, frames: Tensor) -> Tensor:
        """Each state's log density at ``frames``: ``[durations]`` to ``[states, durations]``."""

    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set the parameters from ``[states, durations]`` counts of ``frames``. By default they stay fixed."""

    def forward(self) -> Tensor:
        """Log probabilities of 1 to ``longest`` frames, ``[states, longest]``. Each row sums to one."""
        return normalise(self.log_density(self.frames))

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """The M-step for ``[states, longest]`` counts. It never lowers any state's expected log probability.

        A density cut to whole frames in ``1..longest`` has no closed-form maximum. So the estimate is corrected, time
        and again, by the error that the same estimator makes on the law itself, and each state keeps its best.
        """
        frames = self.frames.to(counts.dtype)
        best, best_fit = self._values(), self._fit(counts)
        self.estimate(frames, counts)
        wanted = self._values()
        for _ in range(_REFINEMENTS):
            tried, fit = self._values(), self._fit(counts)
            for kept, values in zip(best, tried, strict=True):
                kept[fit > best_fit] = values[fit > best_fit]
            best_fit = torch.fmax(fit, best_fit)
            self.estimate(frames, self().exp() * counts.sum(1, keepdim=True))
            self._set(
                [t + (w - got).nan_to_num(0, 0, 0) for t, w, got in zip(tried, wanted, self._values(), strict=True)]
            )
            self._constrain()
        self._set(best)

    def _constrain(self) -> None:
        """Bring the parameters back within their bounds."""

    def _fit(self, counts: Tensor) -> Tensor:
        return torch.where(counts > 0, counts * self(), 0).sum(1)

    def _values(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters()]

    def _set(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.parameters(), values, strict=True):
            parameter.copy_(value)


class _LocationScale(Durations):
    """A law with a centre and a spread on some axis of the duration."""

    def __init__(self, location: Tensor, log_scale: Tensor, longest: int, min_scale: float) -> None:
        super().__init__(longest)
        if location.shape != log_scale.shape:
            raise ValueError(f"{len(location)} centres were given with {len(log_scale)} spreads")
        self.location, self.log_scale = nn.Parameter(location), nn.Parameter(log_scale)
        self.min_scale = min_scale

    def _axis(self, frames: Tensor) -> Tensor:
        return frames

    def _squared_distance(self, frames: Tensor) -> Tensor:
        return ((self._axis(frames) - self.location[:, None]) / self.log_scale.exp()[:, None]) ** 2

    def _weights(self, frames: Tensor, counts: Tensor) -> Tensor:
        return counts

    def log_density(self, frames: Tensor) -> Tensor:
        return -0.5 * (self._squared_distance(frames) + math.log(2 * math.pi)) - self.log_scale[:, None]

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        values, weights, totals = self._axis(frames), self._weights(frames, counts), counts.sum(1)
        mean = (weights * values).sum(1) / weights.sum(1)
        variance = (weights * (values - mean[:, None]) ** 2).sum(1) / totals
        self.location.copy_(torch.where(totals > 0, mean, self.location))
        self.log_scale.copy_(torch.where(totals > 0, 0.5 * variance.log(), self.log_scale))
        self._constrain()

    def _constrain(self) -> None:
        self.log_scale.clamp_(min=math.log(self.min_scale))


class GaussianDurations(_LocationScale):
    """A Gaussian with ``mean`` and ``std`` (``[states]``, in frames). Fitting keeps ``std`` at ``min_std`` or more."""

    def __init__(self, mean: Values, std: Values, longest: int, min_std: float = 0.25) -> None:
        super().__init__(as_floats(mean, "mean", 1), log_of(std, "std", 1, zero_allowed=False), longest, min_std)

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

    @property
    def median(self) -> Tensor:
        return self.location.exp()

    @property
    def sigma(self) -> Tensor:
        return self.log_scale.exp()

    def _axis(self, frames: Tensor) -> Tensor:
        return frames.log()

    def log_density(self, frames: Tensor) -> Tensor:
        return super().log_density(frames) - frames.log()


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
        return constant - tails - self.log_scale[:, None] - frames.log()


class PoissonDurations(Durations):
    """One frame plus a Poisson count with mean ``rate`` (``[states]``)."""

    def __init__(self, rate: Values, longest: int) -> None:
        super().__init__(longest)
        self.log_rate = nn.Parameter(log_of(rate, "rate", 1, zero_allowed=False))

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def log_density(self, frames: Tensor) -> Tensor:
        frames = frames.to(self.log_rate.dtype)
        return (frames - 1) * self.log_rate[:, None] - self.rate[:, None] - frames.lgamma()

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        totals = counts.sum(1)
        rate = ((counts * (frames - 1)).sum(1) / totals).clamp(min=1e-6)
        self.log_rate.copy_(torch.where(totals > 0, rate.log(), self.log_rate))


class TabularDurations(Durations):
    """Any law: ``probabilities[state, d]`` is that of ``d + 1`` frames."""

    def __init__(self, probabilities: Values) -> None:
        logits = log_of(probabilities, "probabilities", 2)
        super().__init__(logits.shape[1])
        self.logits = nn.Parameter(logits)

    def log_density(self, frames: Tensor) -> Tensor:
        return normalise(self.logits)[:, frames.long() - 1]

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        self.logits.copy_(reestimate(self.logits, counts))
