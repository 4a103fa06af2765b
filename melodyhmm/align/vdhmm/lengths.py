"""Score how far a played note is from its written length, in the variable duration HMM that spots a melody.

Lengths are in *symbols*, of which there is one for each frame of the pitch curve. A *Z-state* is a note, and an
*S-state* is the move from one note to the next. "The paper" is that of Pikrakis and Theodoridis on melody spotting.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.semimarkov import GaussianDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.base import DurationsByTempo

_GAUSSIAN_REACH = 5  # a length more than so many deviations above the mean is too unlikely to be worth scoring
_STRETCH_WITHOUT_RHYTHM = 2  # the factor on ``stretch_limit`` for a query whose notes have no lengths of their own


@dataclass(frozen=True)
class LengthDistribution(ABC):
    """The base of the distributions of a note's played length about its written one."""

    fluctuation: float = 0.2  # the spread, as a share of the length
    without_rhythm: float = 1.0  # the same, for a query with no lengths

    def __post_init__(self) -> None:
        require_number("model.lengths.fluctuation", self.fluctuation, 0.01, 10)
        require_number("model.lengths.without_rhythm", self.without_rhythm, 0.01, 10)

    def spread(self, has_rhythm: bool) -> float:
        """Choose the relative spread for a query that has lengths, or has none."""
        return self.fluctuation if has_rhythm else self.without_rhythm

    @abstractmethod
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        """Score the played lengths ``frames`` of Z-states with the written lengths ``means``: ``[means, frames]``."""

    @abstractmethod
    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        """Return the length beyond which a note is impossible, for each of the written lengths ``means``."""

    @abstractmethod
    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        """Score the lengths ``frames`` of an S-state that may last up to ``longest`` symbols: ``[frames]``."""


@dataclass(frozen=True)
class GaussianLengths(LengthDistribution):
    """A played length is Gaussian about the written one, as in rule II of the paper. An S-state's mean is 1."""

    transition_spread: float = 0.5  # an S-state's σ, as a share of its longest length

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("model.lengths.transition_spread", self.transition_spread, 0.01, 10)

    @torch.no_grad()
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        """Compute the Gaussian's log density, with a deviation in proportion to each mean."""
        distribution = GaussianDurations(means, std=self.spread(has_rhythm) * means, longest=1)
        return distribution.log_density(frames)

    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        """Allow each note a few deviations more than its mean."""
        return (means * (1 + _GAUSSIAN_REACH * self.spread(has_rhythm))).ceil()

    @torch.no_grad()
    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        """Compute the log density of a Gaussian about one symbol."""
        distribution = GaussianDurations(mean=[1.0], std=[longest * self.transition_spread], longest=1)
        return distribution.log_density(frames)[0]


@dataclass(frozen=True)
class HeavyTailedLengths(LengthDistribution):
    """The log of a played length follows Student's t, and is scored against a background that is flat on that scale."""

    stretch_limit: float = 2.5  # the longest that a note may be, in its written lengths
    transition_cost: float = 2.0  # about what the longest S-state costs, in nats

    @torch.no_grad()
    def log_scores(self, means: Tensor, frames: Tensor, has_rhythm: bool) -> Tensor:
        """Compute the log ratio to the background, shifted so that each note's best length scores zero."""
        # The tracker is unsure of each edge by a frame or so, which matters in a short note.
        sigma = (self.spread(has_rhythm) ** 2 + means**-2).sqrt()
        # The background's density is 1 / length, so dividing by it adds the log of the length.
        scores = LogStudentDurations(means, sigma, longest=1).log_density(frames) + frames.log()
        return scores - scores.amax(1, keepdim=True)

    def longest(self, means: Tensor, has_rhythm: bool) -> Tensor:
        """Allow each note ``stretch_limit`` times its mean, and more if the query has no lengths."""
        leeway = 1 if has_rhythm else _STRETCH_WITHOUT_RHYTHM
        return (means * self.stretch_limit * leeway).ceil()

    def transition_scores(self, frames: Tensor, longest: int) -> Tensor:
        """Charge for each symbol after the first, at a steady rate."""
        return -self.transition_cost * (frames - 1) / longest


class WrittenLengths(DurationsByTempo):
    """The spotter's ``[states, longest, tempos]`` table, which follows from the melody and is never fitted."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table.contiguous())

    def forward(self) -> Tensor:
        return self.table
