"""The labeller: networks hear a recording, a window at a time, and a semi-Markov model cuts it into figures."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.learning import pinned
from melodyhmm.learning.decoding import Guess, decode
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Times
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.store.recordings import Recording

# What a labeller learned from. Each is also the name of the weights in `fitted.json` that calibrate its probabilities.
FROM_COMPLETE_LABELS = "labeller_from_complete_labels"
FROM_FEW_LABELS = "labeller_from_few_labels"
FROM_CLIPS = "labeller_from_clips"
CALIBRATIONS = (FROM_COMPLETE_LABELS, FROM_FEW_LABELS, FROM_CLIPS)


class Window(NamedTuple):
    """A stretch of a recording that is labelled at once.

    Attributes:
        read: The seconds that the labeller reads: the window's own time, with a margin on each side.
        own: The window's own time. It keeps only the figures whose middles lie there.
    """

    read: Times
    own: Times


class Labelling(Protocol):
    """What labels recordings: a ``Labeller``, or that of an old file."""

    @property
    def frame_seconds(self) -> float: ...

    @property
    def calibration(self) -> str:
        """The name of its weights in ``fitted.json``."""

    @property
    def from_clips(self) -> bool:
        """Whether it has heard only clips' pitch, and nothing of what real recordings have between the figures."""

    def guesses(self, recording: Recording, spans: Sequence[Times], device: torch.device) -> Iterator[list[Guess]]:
        """Yield the figures in each span, in frames from its start. The spans come in order."""


@dataclass(eq=False)
class Labeller:
    """The networks and the decoder. ``calibration`` is one of ``CALIBRATIONS``."""

    ensemble: Ensemble
    decoder: SemiMarkovCRF
    calibration: str

    @property
    def frame_seconds(self) -> float:
        return self.ensemble.inputs.frame_seconds

    @property
    def from_clips(self) -> bool:
        return self.calibration == FROM_CLIPS and self.ensemble.inputs.name == "pitch"

    def guesses(self, recording: Recording, spans: Sequence[Times], device: torch.device) -> Iterator[list[Guess]]:
        """Yield the figures in each span, in frames from its start. The spans come in order."""
        ensemble = self.ensemble.on(device)
        decoder = decoder_on(self.decoder, device)
        for values in ensemble.inputs.read(recording, spans):
            sounding = by_frame(ensemble.inputs.sounding(values))
            yield decode(decoder, ensemble.hear(values), sounding).guesses if sounding.any() else []


def decoder_on(decoder: SemiMarkovCRF, device: torch.device) -> SemiMarkovCRF:
    """Return a decoder on a device. Workers share the original, so that stays on the CPU."""
    return decoder if device.type == "cpu" else copy.deepcopy(decoder).to(device)


def by_frame(sounding: Tensor) -> NDArray:
    """Tell which whole frames have sound, from ``[steps]`` booleans."""
    frames = len(sounding) // STEPS_A_FRAME
    return sounding[: STEPS_A_FRAME * frames].view(frames, STEPS_A_FRAME).any(1).numpy()


def windows_of(seconds: float, frame_seconds: float) -> list[Window]:
    """Cut a recording of so many ``seconds`` into windows."""
    length = pinned.WINDOW_FRAMES * frame_seconds
    margin = pinned.MARGIN_FRAMES * frame_seconds
    count = max(1, round(seconds / length))
    windows = []
    for number in range(count):
        start = number * length
        end = (number + 1) * length if number + 1 < count else float("inf")
        windows.append(Window((max(0.0, start - margin), min(seconds, end + margin)), (start, end)))
    return windows
