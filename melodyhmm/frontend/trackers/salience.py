"""The base of trackers that weigh every pitch in every frame, and keep those weights as *evidence*."""

from abc import abstractmethod

import torch
from torch import Tensor

from melodyhmm.frontend import bands
from melodyhmm.frontend.analyser import Features, Tracker
from melodyhmm.frontend.evidence import fold
from melodyhmm.semimarkov.recursions.chain.graph import FULL_EVIDENCE


class SalienceTracker(Tracker):
    """Adds ``evidence`` (``[frames, BANDS]``, 0 to ``FULL_EVIDENCE``) and its ``folded`` form to the pitch."""

    sample_rate = bands.SAMPLE_RATE
    hop = bands.HOP

    @abstractmethod
    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """``[batch, frames, BANDS]`` evidence from 0 to 1, and the ``[batch, frames]`` pitch as a MIDI number."""

    def track(self, samples: Tensor) -> Tensor:
        return bands.pitch_to_hz(self.weigh(samples)[1])

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        evidence, pitch = self.weigh(samples)
        levels = (evidence.clamp(0, 1) * FULL_EVIDENCE).round().to(torch.uint8)
        return self._with_loudness(bands.pitch_to_hz(pitch), samples) | {"evidence": levels}

    def complete(self, features: Features) -> Features:
        return features | {"folded": fold(features["evidence"])}
