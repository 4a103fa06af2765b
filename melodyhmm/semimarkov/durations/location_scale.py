"""Distributions of durations that have a centre and a spread."""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.parameters import Values, as_floats, assign, log_of


class _LocationScale(Durations):
    """A Gaussian over the duration, or over a function of it such as its log, which is called its *axis* here.

    ``location`` and ``log_scale`` are ``[states]``, on that axis. Fitting keeps the scale at ``min_scale`` or more. A
    subclass may change the axis, and the weight of the tails.
    """

    def __init__(self, location: Tensor, log_scale: Tensor, longest: int, min_scale: float) -> None:
        super().__init__(longest)
        if location.shape != log_scale.shape:
            raise ValueError(f"{len(location)} centres were given with {len(log_scale)} spreads")
        if not min_scale > 0:
            raise ValueError(f"the least spread must be above zero, not {min_scale}")
        self.location = nn.Parameter(location)
        self.log_scale = nn.Parameter(log_scale)
        self.min_scale = min_scale

    def _on_axis(self, frames: Tensor) -> Tensor:
        """Place durations on the axis on which the distribution is symmetric."""
        return frames

    def _promoted(self, frames: Tensor) -> Tensor:
        """Make durations at least as precise as the parameters."""
        return frames.to(torch.promote_types(frames.dtype, self.location.dtype))

    def _squared_distance(self, frames: Tensor) -> Tensor:
        """Return ``((duration - location) / scale)²`` on the distribution's axis, as ``[states, durations]``."""
        offsets = self._on_axis(self._promoted(frames)) - self.location[:, None]
        return (offsets / self.log_scale.exp()[:, None]) ** 2

    def _weights(self, frames: Tensor, counts: Tensor) -> Tensor:
        """Return each duration's weight in the estimate, ``[states, durations]``."""
        return counts

    def log_density(self, frames: Tensor) -> Tensor:
        """Return the Gaussian's log density at ``frames``, as ``[states, durations]``."""
        return -0.5 * (self._squared_distance(frames) + math.log(2 * math.pi)) - self.log_scale[:, None]

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set the centre and the spread to the weighted mean and deviation of the durations, on their axis."""
        values = self._on_axis(frames)
        weights = self._weights(frames, counts)
        totals = counts.sum(1)
        assign(self.location, (weights * values).sum(1) / weights.sum(1), where=totals > 0)
        variance = (weights * (values - self.location[:, None]) ** 2).sum(1) / totals
        assign(self.log_scale, 0.5 * variance.log(), where=totals > 0)
        self._constrain()

    def _constrain(self) -> None:
        if self.log_scale.requires_grad:
            self.log_scale.clamp_(min=math.log(self.min_scale))


class GaussianDurations(_LocationScale):
    """The duration is Gaussian, with ``mean`` and ``std`` (both ``[states]``, in frames), up to ``longest`` frames.

    Fitting keeps ``std`` at ``min_std`` or more.
    """

    def __init__(self, mean: Values, std: Values, longest: int, min_std: float = 0.25) -> None:
        location = as_floats(mean, "mean", 1)
        log_scale = log_of(std, "std", 1, zero_allowed=False)
        super().__init__(location, log_scale, longest, min_std)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(mean=[longest / 2] * states, std=[longest] * states, longest=longest)

    @property
    def _min_std(self) -> float:
        return self.min_scale

    @property
    def mean(self) -> Tensor:
        """The Gaussian's mean in frames, ``[states]``."""
        return self.location

    @property
    def std(self) -> Tensor:
        """The Gaussian's deviation in frames, ``[states]``."""
        return self.log_scale.exp()


class LogNormalDurations(_LocationScale):
    """The log of the duration is Gaussian, about ``median`` frames with deviation ``sigma`` (both ``[states]``).

    Fitting keeps ``sigma`` at ``min_sigma`` or more.
    """

    def __init__(self, median: Values, sigma: Values, longest: int, min_sigma: float = 0.05) -> None:
        location = log_of(median, "median", 1, zero_allowed=False)
        log_scale = log_of(sigma, "sigma", 1, zero_allowed=False)
        super().__init__(location, log_scale, longest, min_sigma)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(median=[math.sqrt(longest)] * states, sigma=[2.0] * states, longest=longest)

    @property
    def _min_sigma(self) -> float:
        return self.min_scale

    @property
    def median(self) -> Tensor:
        """The median duration in frames, ``[states]``."""
        return self.location.exp()

    @property
    def sigma(self) -> Tensor:
        """The spread of the duration's natural logarithm, ``[states]``."""
        return self.log_scale.exp()

    def _on_axis(self, frames: Tensor) -> Tensor:
        return frames.log()

    def log_density(self, frames: Tensor) -> Tensor:
        """Return the log-normal's log density at ``frames``, as ``[states, durations]``."""
        # The second term turns a density over the log of the duration into one over the duration.
        return super().log_density(frames) - self._promoted(frames).log()


class LogStudentDurations(LogNormalDurations):
    """This is ``LogNormalDurations`` with the heavy tails of Student's t, which has ``freedom`` degrees of freedom."""

    def __init__(
        self, median: Values, sigma: Values, longest: int, min_sigma: float = 0.05, freedom: float = 3
    ) -> None:
        super().__init__(median, sigma, longest, min_sigma)
        self.freedom = freedom

    def _weights(self, frames: Tensor, counts: Tensor) -> Tensor:
        """Weight the counts so that far durations matter less, as one step of EM for Student's t does."""
        return counts * (self.freedom + 1) / (self.freedom + self._squared_distance(frames))

    def log_density(self, frames: Tensor) -> Tensor:
        """Return the log density at ``frames`` when their logarithm follows Student's t, as ``[states, durations]``."""
        exponent = (self.freedom + 1) / 2
        constant = math.lgamma(exponent) - math.lgamma(self.freedom / 2) - 0.5 * math.log(self.freedom * math.pi)
        tails = exponent * torch.log1p(self._squared_distance(frames) / self.freedom)
        return constant - tails - self.log_scale[:, None] - self._promoted(frames).log()
