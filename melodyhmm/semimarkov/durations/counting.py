"""Distributions in which a state lasts one frame plus a count.

Their terms nearly cancel, so they are summed in float64.
"""

import math

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.parameters import Values, assign, log_of

_LEAST_RATE = 1e-6
_LOG_SHAPES = (math.log(0.02), math.log(1e4))  # the range that fitting tries; the top is as good as Poisson
_SHAPES_TRIED = 512


class PoissonDurations(Durations):
    """One frame plus a Poisson count with mean ``rate`` (``[states]``)."""

    def __init__(self, rate: Values, longest: int) -> None:
        super().__init__(longest)
        self.log_rate = nn.Parameter(log_of(rate, "rate", 1, zero_allowed=False))

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls([longest / 2] * states, longest)

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    def log_density(self, frames: Tensor) -> Tensor:
        frames, log_rate = widened(frames), widened(self.log_rate)[:, None]
        return ((frames - 1) * log_rate - log_rate.exp() - frames.lgamma()).to(self.log_rate.dtype)

    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        _estimate_rate(self.log_rate, frames, counts)


class NegativeBinomialDurations(Durations):
    """One frame plus a count with mean ``rate`` and variance ``rate + rate² / shape`` (both ``[states]``).

    A ``shape`` of 1 is an ordinary HMM's geometric distribution, and a large one is Poisson's. SciPy's ``n`` is
    ``shape``, and its ``p`` is ``shape / (shape + rate)``.
    """

    def __init__(self, rate: Values, shape: Values, longest: int) -> None:
        super().__init__(longest)
        self.log_rate = nn.Parameter(log_of(rate, "rate", 1, zero_allowed=False))
        self.log_shape = nn.Parameter(log_of(shape, "shape", 1, zero_allowed=False))
        if self.log_rate.shape != self.log_shape.shape:
            raise ValueError(f"{len(self.log_rate)} rates were given with {len(self.log_shape)} shapes")

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> Durations:
        return cls([longest / 2] * states, [1.0] * states, longest)

    @property
    def rate(self) -> Tensor:
        return self.log_rate.exp()

    @property
    def shape(self) -> Tensor:
        return self.log_shape.exp()

    def log_density(self, frames: Tensor) -> Tensor:
        counts, rate, shape = widened(frames) - 1, widened(self.rate)[:, None], widened(self.shape)[:, None]
        ways = (counts + shape).lgamma() - shape.lgamma() - (counts + 1).lgamma()
        return (ways - shape * (rate / shape).log1p() - counts * (shape / rate).log1p()).to(self.log_rate.dtype)

    @torch.no_grad()
    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        _estimate_rate(self.log_rate, frames, counts)
        extra, counts, rate = widened(frames) - 1, widened(counts), widened(self.rate)[:, None]
        shapes = torch.linspace(*_LOG_SHAPES, _SHAPES_TRIED, dtype=rate.dtype, device=rate.device).exp()
        totals, sums = counts.sum(1, keepdim=True), (counts @ extra)[:, None]
        fits = counts @ ((extra[:, None] + shapes).lgamma() - shapes.lgamma())
        fits -= totals * shapes * (rate / shapes).log1p() + sums * (shapes / rate).log1p()
        assign(self.log_shape, shapes[fits.argmax(1)].log(), totals[:, 0] > 0)


def _estimate_rate(log_rate: Tensor, frames: Tensor, counts: Tensor) -> None:
    totals = counts.sum(1)
    assign(log_rate, ((counts * (frames - 1)).sum(1) / totals).clamp(min=_LEAST_RATE).log(), totals > 0)
