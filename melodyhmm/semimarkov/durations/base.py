"""The base of every distribution of durations, with the M-step that they share.

The *plain estimate* is what ``estimate`` makes of the counts, such as their mean and deviation. It ignores that the
distribution is cut to whole frames from 1 to ``longest``, and a *refinement* is one correction for that.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import normalise

_REFINEMENTS = 20  # the most corrections of the plain estimate in one M-step
_SETTLED = 1e-6  # a correction is the last if it changes the log likelihood by less than so many nats a segment


class Durations(nn.Module, ABC):
    """The base of duration distributions. A subclass gives ``log_density``, and ``estimate`` if it is to be fitted.

    ``longest`` is the most frames that a state can last. The attribute ``frames`` holds 1 to ``longest``, as floats.
    """

    frames: Tensor

    def __init__(self, longest: int) -> None:
        super().__init__()
        if longest < 1:
            raise ValueError(f"longest must be at least 1 frame, not {longest}")
        self.register_buffer("frames", torch.arange(1.0, longest + 1), persistent=False)

    @classmethod
    def _unfitted(cls, states: int, longest: int) -> "Durations":
        """Make a broad distribution, for ``from_data`` to fit."""
        raise ValueError(f"from_data takes the built-in durations, not {cls.__name__}")

    @property
    def _longest(self) -> int:
        return len(self.frames)

    @abstractmethod
    def log_density(self, frames: Tensor) -> Tensor:
        """Return each state's log density at the ``[durations]`` lengths ``frames``, as ``[states, durations]``."""

    def estimate(self, frames: Tensor, counts: Tensor) -> None:
        """Set the parameters from ``[states, durations]`` counts of the lengths ``frames``. By default they stay."""

    def forward(self) -> Tensor:
        """Return the log probabilities of 1 to ``longest`` frames, ``[states, longest]``. Each row sums to one."""
        return normalise(self.log_density(self.frames))

    def update(self, counts: Tensor) -> None:
        """Take the M-step for ``[states, longest]`` counts. It never lowers any state's expected log probability."""
        self._improve(counts, _REFINEMENTS)

    @torch.no_grad()
    def _improve(self, counts: Tensor, refinements: int) -> None:
        """Fit the parameters to ``[states, longest]`` counts, with up to so many ``refinements`` of the plain estimate.

        A density cut to whole frames in ``1..longest`` has no closed-form maximum. So the estimate is corrected, time
        and again, by the error that the same estimator makes on the distribution itself. Each state keeps whichever
        parameters make its counts likeliest: its old ones, the plain estimate, or one of the refinements.
        """
        frames = self.frames.to(counts.dtype)
        totals = counts.sum(1, keepdim=True)
        best_values = self._copy_of_parameters()
        best_fit = _log_likelihood(self(), counts)
        last_fit = best_fit

        self.estimate(frames, counts)
        plain_estimate = self._copy_of_parameters()
        for refinement in range(refinements + 1):
            log_probabilities = self()
            fit = _log_likelihood(log_probabilities, counts)
            is_better = fit >= best_fit
            for best, parameter in zip(best_values, self._free_parameters(), strict=True):
                best[is_better] = parameter[is_better]

            if refinement == refinements:
                break
            if refinement > 0 and ((fit - last_fit).abs() <= _SETTLED * totals[:, 0]).all():
                break
            best_fit = torch.fmax(fit, best_fit)
            last_fit = fit
            self._refine(frames, log_probabilities.exp() * totals, plain_estimate)
        self._set_parameters(best_values)

    def _refine(self, frames: Tensor, own_counts: Tensor, plain_estimate: list[Tensor]) -> None:
        """Move the parameters toward those whose own distribution gives the same estimate as the data did.

        Args:
            frames: ``[longest]``, the durations 1 to ``longest``.
            own_counts: ``[states, longest]``, the counts that the present parameters lead one to expect.
            plain_estimate: The free parameters as ``estimate`` set them from the data's counts.
        """
        present = self._copy_of_parameters()
        self.estimate(frames, own_counts)
        corrected = []
        for values, wanted, estimated in zip(present, plain_estimate, self._free_parameters(), strict=True):
            error = (wanted - estimated).nan_to_num(nan=0, posinf=0, neginf=0)
            corrected.append(values + error)
        self._set_parameters(corrected)
        self._constrain()

    def _constrain(self) -> None:
        """Bring the parameters back within their bounds."""

    def _free_parameters(self) -> list[nn.Parameter]:
        """List the parameters that are not frozen. The first axis of each is the states."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _copy_of_parameters(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._free_parameters()]

    def _set_parameters(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self._free_parameters(), values, strict=True):
            parameter.copy_(value)


def _log_likelihood(log_probabilities: Tensor, counts: Tensor) -> Tensor:
    """Return each state's log likelihood of its ``[states, longest]`` counts. A count of zero adds nothing."""
    return torch.where(counts > 0, counts * log_probabilities, 0).sum(1)


class DurationsByTempo(nn.Module, ABC):
    """The base of a melody model's durations, which it has at each of several tempos. A path keeps to one tempo."""

    @abstractmethod
    def forward(self) -> Tensor:
        """Return the log scores of 1 to ``longest`` frames, ``[states, longest, tempos]``."""
