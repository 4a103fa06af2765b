"""The interface of one kind of input, and several kinds side by side.

An input is read as *values*, ``[steps, width]``, at a regular step in time. Training cuts, joins and varies the values,
and only then are they turned into the *features* that a network sees. A *frame* of features spans two steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.learning.clips import Clip
from melodyhmm.store.recordings import Recording

STEPS_A_FRAME = 2
Times = tuple[float, float]  # a start and an end, in seconds


class Manner(NamedTuple):
    """How values are performed. Each field is ``[batch, steps]``, and an input ignores those that mean nothing to it.

    Attributes:
        speed: The steps of the original that pass in a step: 1 as recorded, 0 held still, and -1 backwards.
        intervals: A factor on the size of the intervals.
        key: Semitones that are added to the pitch.
    """

    speed: Tensor
    intervals: Tensor
    key: Tensor


class Input(ABC):
    """One kind of input. A subclass is a frozen dataclass, whose fields are saved with the classifier as JSON."""

    name: ClassVar[str]

    @abstractmethod
    def read(self, recording: Recording, spans: Sequence[Times], step: float) -> Iterator[Tensor]:
        """Yield the values of each span, in bounded memory. The spans come in order of their starts.

        Each has ``steps_in(span, step)`` steps. ``FileError`` is raised if the recording lacks this input.
        """

    @abstractmethod
    def silence(self) -> Tensor:
        """Return the ``[width]`` values of a step in which nothing sounds."""

    @abstractmethod
    def sounding(self, values: Tensor) -> Tensor:
        """Tell, as ``[steps]`` booleans, where ``[steps, width]`` values have any sound. Only there can a figure be."""

    @abstractmethod
    def disturbed(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """Change ``[batch, steps, width]`` values at random, as another recording of the same figures might."""

    @abstractmethod
    def features(self, values: Tensor, manner: Manner) -> Tensor:
        """Turn ``[batch, steps, width]`` values into ``[batch, frames, columns]`` features, mostly within ±2."""

    def read_clips(self, clips: Sequence[Clip], step: float) -> Iterator[Tensor]:
        """Yield the values of each clip. Clips of one recording come together, and in order of their starts."""
        for recording, own in groupby(clips, lambda clip: clip.recording):
            assert recording is not None
            yield from self.read(recording, [(clip.start, clip.end) for clip in own], step)


@dataclass(frozen=True)
class Inputs:
    """The inputs that a network reads, side by side, with a value every ``step`` seconds.

    Its methods are those of ``Input``, on values that have the columns of all the parts.
    """

    parts: tuple[Input, ...]
    step: float

    @property
    def name(self) -> str:
        """The value of ``inputs=`` that chooses these."""
        return "_".join(part.name for part in self.parts)

    @property
    def frame_seconds(self) -> float:
        return STEPS_A_FRAME * self.step

    @property
    def columns(self) -> int:
        """The number of features in a frame."""
        values = self.silence().expand(1, STEPS_A_FRAME, -1)
        return self.features(values, steady_manner(values)).shape[2]

    def read(self, recording: Recording, spans: Sequence[Times]) -> Iterator[Tensor]:
        """Yield the values of each span of a recording. The spans come in order of their starts."""
        for values in zip(*(part.read(recording, spans, self.step) for part in self.parts), strict=True):
            yield torch.cat(values, 1)

    def read_clips(self, clips: Sequence[Clip]) -> list[Tensor]:
        """Return the values of each clip, without the silence at its ends. The clips may come in any order."""
        order = sorted(range(len(clips)), key=lambda number: (id(clips[number].recording), clips[number].start))
        ordered = [clips[number] for number in order]
        values_by_part = [part.read_clips(ordered, self.step) for part in self.parts]
        by_number = {}
        for number, *values in zip(order, *values_by_part, strict=True):
            by_number[number] = self._trimmed(torch.cat(values, 1))
        return [by_number[number] for number in range(len(clips))]

    def silence(self) -> Tensor:
        return torch.cat([part.silence() for part in self.parts])

    def sounding(self, values: Tensor) -> Tensor:
        return torch.stack([part.sounding(own) for part, own in self._split(values)]).any(0)

    def disturbed(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return torch.cat([part.disturbed(own, generator) for part, own in self._split(values)], 2)

    def features(self, values: Tensor, manner: Manner) -> Tensor:
        return torch.cat([part.features(own, manner) for part, own in self._split(values)], 2)

    def _split(self, values: Tensor) -> Iterator[tuple[Input, Tensor]]:
        """Pair each part with its own columns of the values."""
        widths = [len(part.silence()) for part in self.parts]
        return zip(self.parts, values.split(widths, -1), strict=True)

    def _trimmed(self, values: Tensor) -> Tensor:
        """Cut off the frames before the first sound and after the last. Values with no sound stay whole."""
        frames = self.sounding(values).nonzero()[:, 0] // STEPS_A_FRAME
        if not len(frames):
            return values
        return values[STEPS_A_FRAME * frames[0] : STEPS_A_FRAME * (frames[-1] + 1)]


def steady_manner(values: Tensor, speed: float = 1.0, intervals: float = 1.0, key: float = 0.0) -> Manner:
    """Make a manner for ``[batch, steps, width]`` values that is the same throughout; by default, as recorded."""
    ones = torch.ones_like(values[..., 0])
    return Manner(speed * ones, intervals * ones, key * ones)


def steps_in(span: Times, step: float) -> int:
    """Count the steps in which a span is read. They make a whole number of frames, and at least one."""
    start, end = span
    return STEPS_A_FRAME * max(1, round((end - start) / step / STEPS_A_FRAME))


def as_frames(by_step: Tensor) -> Tensor:
    """Put the steps of each frame side by side: ``[batch, steps, n]`` becomes ``[batch, frames, 2 * n]``."""
    return by_step.unflatten(1, (-1, STEPS_A_FRAME)).flatten(2)


def frame_means(by_step: Tensor) -> Tensor:
    """Average the steps of each frame: ``[batch, steps, ...]`` becomes ``[batch, frames, ...]``."""
    return by_step.unflatten(1, (-1, STEPS_A_FRAME)).mean(2)


def wandering(rows: int, steps: int, period: int, generator: torch.Generator) -> Tensor:
    """Draw ``[rows, steps]`` standard normal noise that takes ``period`` steps to change."""
    knots = torch.randn(rows, 1, steps // period + 2, generator=generator)
    return F.interpolate(knots, steps, mode="linear", align_corners=True)[:, 0]
