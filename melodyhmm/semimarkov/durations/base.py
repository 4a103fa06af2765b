"""What every distribution of durations has."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import normalise

_REFINEMENTS = 20
_SETTLED = 1e-6  # nats for each segment


class Durations(nn.Module, ABC):
    """The base of duration distributions. A subclass gives ``log_density``, and ``estimate`` if it is to be fitted."""

    def __init__(self, longest: int) -> None:
        super().__init__()
        if longest < 1:
            raise ValueError(f"longest must be at least 1 frame, not {longest}")
        self.frames: Tensor
        self.register_buffer("frames", torch.arange(1.0, longest + 1), persistent=False)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> "Durations":
        """A broad distribution, for ``from_data`` to fit."""
        raise ValueError(f"from_data takes the built-in durations, not {cls.__name__}")

    @property
    def _longest(self) -> int:
        return len(self.frames)

    @abstractmethod
    def log_density(self, frames: Tensor) -> Tensor:
        """Each state's log density at ``frames``: ``[durations]`` to ``[states, durations]``."""

    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set the parameters from ``[states, durations]`` counts of ``frames``. By default they stay fixed."""

    def forward(self) -> Tensor:
        """Log probabilities of 1 to ``longest`` frames, ``[states, longest]``. Each row sums to one."""
        return normalise(self.log_density(self.frames))

    def update(self, counts: Tensor) -> None:
        """The M-step for ``[states, longest]`` counts. It never lowers any state's expected log probability."""
        self._improve(counts, _REFINEMENTS)

    @torch.no_grad()
    def _improve(self, counts: Tensor, refinements: int) -> None:
        """Each state keeps the best of its old parameters, the plain estimate, and refinements of that.

        A density cut to whole frames in ``1..longest`` has no closed-form maximum. So the estimate is corrected, time
        and again, by the error that the same estimator makes on the distribution itself.
        """
        frames, totals = self.frames.to(counts.dtype), counts.sum(1, keepdim=True)
        best = self._values()
        best_fit = last_fit = _fit(self(), counts)
        self.estimate(frames, counts)
        wanted = self._values()
        for refinement in range(refinements + 1):
            tried, distribution = self._values(), self()
            fit = _fit(distribution, counts)
            for kept, values in zip(best, tried, strict=True):
                kept[fit >= best_fit] = values[fit >= best_fit]
            is_settled = refinement > 0 and bool(((fit - last_fit).abs() <= _SETTLED * totals[:, 0]).all())
            if refinement == refinements or is_settled:
                break
            best_fit, last_fit = torch.fmax(fit, best_fit), fit
            self.estimate(frames, distribution.exp() * totals)
            errors = [(goal - got).nan_to_num(0, 0, 0) for goal, got in zip(wanted, self._values(), strict=True)]
            self._set([values + error for values, error in zip(tried, errors, strict=True)])
            self._constrain()
        self._set(best)

    def _constrain(self) -> None:
        """Bring the parameters back within their bounds."""

    def _free(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _values(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._free()]

    def _set(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self._free(), values, strict=True):
            parameter.copy_(value)


def _fit(distribution: Tensor, counts: Tensor) -> Tensor:
    return torch.where(counts > 0, counts * distribution, 0).sum(1)


class DurationsByTempo(nn.Module, ABC):
    """A ``VDHMM``'s durations at each of several tempos. A path keeps to one tempo."""

    @abstractmethod
    def forward(self) -> Tensor:
        """Log scores, ``[states, longest, tempos]``."""
