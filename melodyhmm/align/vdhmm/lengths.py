"""How far a played note may be from its written length, in the interval VDHMM. Lengths are in symbols."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.semimarkov import GaussianDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.base import DurationsByTempo


@dataclass(frozen=True)
class LengthDistribution(ABC):
    """``fluctuation`` is the spread relative to the length; ``without_rhythm`` is that for a query with no lengths."""

    fluctuation: float = 0.2
    without_rhythm: float = 1.0

    def __post_init__(self) -> None:
        require_number("model.lengths.fluctuation", self.fluctuation, 0.01, 10)
        require_number("model.lengths.without_rhythm", self.without_rhythm, 0.01, 10)

    def spread(self, has_rhythm: bool) -> float:
        return self.fluctuation if has_rhythm else self.without_rhythm

    @abstractmethod
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        """Z-states' scores, ``[means, frames]``."""

    @abstractmethod
    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        """The length beyond which a note is impossible."""

    @abstractmethod
    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        """An S-state's scores, ``[frames]``."""


@dataclass(frozen=True)
class GaussianLengths(LengthDistribution):
    """Rule II of the paper."""

    transition_spread: float = 0.5  # an S-state's σ, as a share of its longest length

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("model.lengths.transition_spread", self.transition_spread, 0.01, 10)

    @torch.no_grad()
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        return GaussianDurations(means, self.spread(has_rhythm) * means, 1).log_density(frames)

    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        return (means * (1 + 5 * self.spread(has_rhythm))).ceil()

    @torch.no_grad()
    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        return GaussianDurations([1.0], [longest * self.transition_spread], 1).log_density(frames)[0]


@dataclass(frozen=True)
class HeavyTailedLengths(LengthDistribution):
    """Student's t on the log of the length, against a background that is flat on that scale. The best score is zero."""

    stretch_limit: float = 2.5
    transition_cost: float = 2.0  # of the longest S-state

    @torch.no_grad()
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        # The tracker is unsure of each edge by a frame or so, which matters in a short note.
        distribution = LogStudentDurations(means, (self.spread(has_rhythm) ** 2 + means**-2).sqrt(), 1)
        scores = distribution.log_density(frames) + frames.log()
        return scores - scores.amax(1, keepdim=True)

    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        return (means * self.stretch_limit * (1 if has_rhythm else 2)).ceil()

    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        return -self.transition_cost * (frames - 1) / longest


class WrittenLengths(DurationsByTempo):
    """The spotter's table, which follows from the melody and is never fitted."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table.contiguous())

    def forward(self) -> Tensor:
        return self.table
