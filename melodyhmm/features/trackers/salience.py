"""Define the base of trackers that weigh every pitch in every frame, and keep those weights as *salience*."""

from abc import abstractmethod

import torch
from torch import Tensor

from melodyhmm.features import bands
from melodyhmm.features.analyser import Features, Tracker
from melodyhmm.features.salience import to_chroma


class SalienceTracker(Tracker):
    """A tracker that also stores how strongly each pitch is heard in each frame. A subclass defines ``weigh``.

    That ``[frames, BANDS]`` salience is stored as ``evidence``. Its chroma, in which the octaves are folded into one,
    is stored as ``folded``.
    """

    sample_rate = bands.SAMPLE_RATE
    hop = bands.HOP

    @abstractmethod
    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``[batch, samples]`` into ``[batch, frames, BANDS]`` salience and ``[batch, frames]`` MIDI numbers.

        The salience runs from 0 to 1, and is clipped to that range when it is stored.
        """

    def track(self, samples: Tensor) -> Tensor:
        _, pitch = self.weigh(samples)
        return bands.pitch_to_hz(pitch)

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        salience, pitch = self.weigh(samples)
        levels = (salience.clamp(0, 1) * bands.FULL_SALIENCE).round().to(torch.uint8)
        return self._pitch_and_loudness(bands.pitch_to_hz(pitch), samples) | {"evidence": levels}

    def complete(self, features: Features) -> Features:
        return features | {"folded": to_chroma(features["evidence"])}
