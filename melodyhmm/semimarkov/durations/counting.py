"""Distributions in which a state lasts one frame plus a Poisson or negative binomial count of further frames.

The terms of their log densities nearly cancel, so they are summed in float64.
"""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, assign, log_of

_LEAST_RATE = 1e-6  # frames; it keeps the logarithm finite for a state that always lasts one frame

# Fitting tries so many shapes, evenly spaced on a log scale. The largest is as good as Poisson's distribution.
_SHAPES_TRIED = 512
_LEAST_SHAPE = 0.02
_LARGEST_SHAPE = 1e4


class PoissonDurations(Durations):
    """Each state lasts one frame plus a Poisson count with mean ``rate`` (``[states]``), up to ``longest`` frames."""

    def __init__(self, rate: Values, longest: int) -> None:
        super().__init__(longest)
        self.log_rate = nn.Parameter(log_of(rate, "rate", 1, zero_allowed=False))

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(rate=[longest / 2] * states, longest=longest)

    @property
    def rate(self) -> Tensor:
        """The mean count, ``[states]``: one less than the mean duration in frames."""
        return self.log_rate.exp()

    def log_density(self, frames: Tensor) -> Tensor:
        """Return ``log(rate^k e^-rate / k!)`` for the count ``k = frames - 1``, as ``[states, durations]``."""
        frames = widened(frames)
        log_rate = widened(self.log_rate)[:, None]
        log_probabilities = (frames - 1) * log_rate - log_rate.exp() - frames.lgamma()
        return log_probabilities.to(self.log_rate.dtype)

    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set ``rate`` to the mean count."""
        _estimate_rate(self.log_rate, frames, counts)


class NegativeBinomialDurations(Durations):
    """Each state lasts one frame plus a count with mean ``rate`` and variance ``rate + rate² / shape``.

    Both are ``[states]``. A ``shape`` of 1 is an ordinary HMM's geometric distribution, and a large one is Poisson's.
    SciPy's ``n`` is ``shape``, and its ``p`` is ``shape / (shape + rate)``.
    """

    def __init__(self, rate: Values, shape: Values, longest: int) -> None:
        super().__init__(longest)
        self.log_rate = nn.Parameter(log_of(rate, "rate", 1, zero_allowed=False))
        self.log_shape = nn.Parameter(log_of(shape, "shape", 1, zero_allowed=False))
        if self.log_rate.shape != self.log_shape.shape:
            raise ValueError(f"{len(self.log_rate)} rates were given with {len(self.log_shape)} shapes")

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls(rate=[longest / 2] * states, shape=[1.0] * states, longest=longest)

    @property
    def rate(self) -> Tensor:
        """The mean count, ``[states]``: one less than the mean duration in frames."""
        return self.log_rate.exp()

    @property
    def shape(self) -> Tensor:
        """How regular the durations are, ``[states]``: the larger it is, the smaller is their variance."""
        return self.log_shape.exp()

    def log_density(self, frames: Tensor) -> Tensor:
        """Return ``log(C(k + n - 1, k) p^n (1 - p)^k)``, as ``[states, durations]``.

        The count ``k`` is ``frames - 1``, ``n`` is ``shape``, and ``p`` is ``shape / (shape + rate)``.
        """
        extra_frames = widened(frames) - 1
        rate = widened(self.rate)[:, None]
        shape = widened(self.shape)[:, None]
        log_ways = (extra_frames + shape).lgamma() - shape.lgamma() - (extra_frames + 1).lgamma()
        log_probabilities = log_ways - shape * (rate / shape).log1p() - extra_frames * (shape / rate).log1p()
        return log_probabilities.to(self.log_rate.dtype)

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set ``rate`` to the mean count. ``shape`` has no closed form, and becomes the likeliest on a grid."""
        _estimate_rate(self.log_rate, frames, counts)
        extra_frames = widened(frames) - 1
        counts = widened(counts)
        rate = widened(self.rate)[:, None]
        shapes = torch.linspace(
            math.log(_LEAST_SHAPE), math.log(_LARGEST_SHAPE), _SHAPES_TRIED, dtype=rate.dtype, device=rate.device
        ).exp()

        # The log likelihoods, [states, shapes], without the term that no shape changes.
        segments = counts.sum(1, keepdim=True)
        all_extra_frames = (counts @ extra_frames)[:, None]
        fits = counts @ ((extra_frames[:, None] + shapes).lgamma() - shapes.lgamma())
        fits -= segments * shapes * (rate / shapes).log1p() + all_extra_frames * (shapes / rate).log1p()
        assign(self.log_shape, shapes[fits.argmax(1)].log(), where=segments[:, 0] > 0)


def _estimate_rate(log_rate: Tensor, frames: Tensor, counts: Tensor) -> None:
    """Set the parameter ``log_rate`` from the mean number of frames after the first, in each state that has counts."""
    segments = counts.sum(1)
    rate = (counts * (frames - 1)).sum(1) / segments
    assign(log_rate, rate.clamp(min=_LEAST_RATE).log(), where=segments > 0)
