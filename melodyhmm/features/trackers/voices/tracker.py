"""Turn a voices network's outputs into two channels of salience, onsets and a pitch curve.

*Salience* says how strongly each pitch is heard in each frame. One *channel* of it follows the leading voice, and the
other has all voices. Its *chroma* has the octaves folded into one, and half as many frames.
"""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.features import bands
from melodyhmm.features.analyser import Features
from melodyhmm.features.salience import CHANNELS, FULL_NIBBLE, pool_onsets, to_chroma, unpack
from melodyhmm.features.trackers.lead.tracker import LeadSalience, silent_frames, trained
from melodyhmm.features.trackers.voices.network import DeeperVoicesNetwork, VoicesNetwork

WEIGHTS = Path(__file__).with_name("network.safetensors")
REAL_WEIGHTS = Path(__file__).with_name("real.safetensors")


class _HeardVoices(NamedTuple):
    """What the network hears. The first three are ``[batch, frames, WIDE_BANDS]``, from 0 to 1."""

    lead: Tensor
    voices: Tensor
    onsets: Tensor
    pitch: Tensor  # [batch, frames] MIDI numbers of the leading voice


@dataclass
class VoicesSalience(LeadSalience):
    """Hear the leading voice, the notes of all voices, and where notes begin: ``tracker=voices``.

    The settings that it shares with ``LeadSalience`` shape the lead channel. Beside the pitch and the loudness, it
    stores these arrays of bytes:

    - ``views``, ``[frames, WIDE_BANDS]``: the salience of the lead in the high four bits, and of all voices in the low.
    - ``folded.lead`` and ``folded.voices``: the chroma of each channel.
    - ``onsets``: the probability that a note begins, out of 255, for each frame of chroma and each semitone.
    """

    neighbour: float = 0.5
    voices_floor: float = 0.15  # the probability below which a note of any voice counts as absent
    _completes_chunks = True

    def __post_init__(self) -> None:
        require_number("tracker.voices_floor", self.voices_floor, 1e-6, 100)

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        heard = self._hear(samples)
        return heard.lead[..., -bands.BANDS :], heard.pitch

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        heard = self._hear(samples)
        features = self._pitch_and_loudness(bands.pitch_to_hz(heard.pitch), samples)
        features["views"] = _to_nibbles(heard.lead) << 4 | _to_nibbles(heard.voices)
        features["onsets"] = heard.onsets.mul_(255).to(torch.uint8)
        return features

    def complete(self, features: Features) -> Features:
        chroma = {f"folded.{channel}": to_chroma(unpack(features["views"], channel)) for channel in CHANNELS}
        return features | chroma | {"onsets": pool_onsets(features["onsets"])}

    def _network(self, device: torch.device) -> VoicesNetwork:
        return trained(VoicesNetwork, WEIGHTS, device)

    def _hear(self, samples: Tensor) -> _HeardVoices:
        """Run the network on ``[batch, samples]``, and scale its outputs."""
        spectrum = bands.log_spectrum(samples)
        network = self._network(samples.device)
        logits = network(spectrum, bands.fine_spectrum(samples), compiled=samples.device.type == "cpu")
        silent = silent_frames(spectrum)
        lead, pitch = self.interpret(F.pad(logits.lead, (0, 1)).softmax(-1), silent)
        notes = logits.notes.sigmoid().mul_(~silent)
        onsets = logits.onsets.sigmoid().mul_(~silent)
        # The voices' salience is log(1 + probability / floor), scaled so that a certain note has 1.
        voices = notes.div_(self.voices_floor).add_(1).log_()
        voices.div_(math.log1p(1 / self.voices_floor))
        return _HeardVoices(lead, voices, onsets, pitch)


@dataclass
class RealVoicesSalience(VoicesSalience):
    """The default tracker: the same features from a deeper network, trained also on real voices and bands."""

    margin = 60

    @property
    def _forerunner(self) -> VoicesSalience:
        """The shallower tracker with the same settings, whose features in an older index can stand in for these."""
        settings = {field.name: getattr(self, field.name) for field in fields(VoicesSalience)}
        return VoicesSalience(**settings)

    def _network(self, device: torch.device) -> VoicesNetwork:
        return trained(DeeperVoicesNetwork, REAL_WEIGHTS, device)


def _to_nibbles(salience: Tensor) -> Tensor:
    """Round salience from 0 to 1 to four bits. The argument is overwritten."""
    return salience.clamp_(0, 1).mul_(FULL_NIBBLE).add_(0.5).to(torch.uint8)
