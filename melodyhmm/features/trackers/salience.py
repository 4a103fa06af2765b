"""The base of trackers that weigh every pitch in every frame, and keep those weights as *salience*."""

from abc import abstractmethod

import torch
from torch import Tensor

from melodyhmm.features import bands
from melodyhmm.features.analyser import Features, Tracker
from melodyhmm.features.bands import FULL_SALIENCE
from melodyhmm.features.salience import to_chroma


class SalienceTracker(Tracker):
    """To the pitch it adds ``[frames, BANDS]`` salience, stored as ``evidence``, and its chroma, as ``folded``."""

    sample_rate = bands.SAMPLE_RATE
    hop = bands.HOP

    @abstractmethod
    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """``[batch, frames, BANDS]`` salience from 0 to 1, and the ``[batch, frames]`` pitch as a MIDI number."""

    def track(self, samples: Tensor) -> Tensor:
        return bands.pitch_to_hz(self.weigh(samples)[1])

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        salience, pitch = self.weigh(samples)
        levels = (salience.clamp(0, 1) * FULL_SALIENCE).round().to(torch.uint8)
        return self._with_loudness(bands.pitch_to_hz(pitch), samples) | {"evidence": levels}

    def complete(self, features: Features) -> Features:
        return features | {"folded": to_chroma(features["evidence"])}
