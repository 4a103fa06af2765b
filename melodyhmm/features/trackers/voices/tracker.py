"""The voices network's probabilities as two channels of the salience, as onsets, and as a pitch curve."""

import math
from dataclasses import dataclass, fields
from pathlib import Path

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


@dataclass
class VoicesSalience(LeadSalience):
    """Gives ``channels`` (``[frames, WIDE_BANDS]``, two channels to a byte), each channel folded, and ``onsets``.

    The settings that it shares with ``LeadSalience`` shape the lead channel.
    """

    neighbour: float = 0.5
    voices_floor: float = 0.15  # the probability below which a note of any voice counts as absent
    _completes_chunks = True

    def __post_init__(self) -> None:
        require_number("tracker.voices_floor", self.voices_floor, 1e-6, 100)

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        lead, _, _, pitch = self._hear(samples)
        return lead[..., -bands.BANDS :], pitch

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        lead, voices, onsets, pitch = self._hear(samples)
        high, low = (channel.clamp_(0, 1).mul_(FULL_NIBBLE).add_(0.5).to(torch.uint8) for channel in (lead, voices))
        heard = {"views": high << 4 | low, "onsets": onsets.mul_(255).to(torch.uint8)}
        return self._with_loudness(bands.pitch_to_hz(pitch), samples) | heard

    def complete(self, features: Features) -> Features:
        chroma = {f"folded.{channel}": to_chroma(unpack(features["views"], channel)) for channel in CHANNELS}
        return features | chroma | {"onsets": pool_onsets(features["onsets"])}

    def _network(self, device: torch.device) -> VoicesNetwork:
        return trained(VoicesNetwork, WEIGHTS, device)

    def _hear(self, samples: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The lead, the voices and the onsets, ``[batch, frames, WIDE_BANDS]`` from 0 to 1, and the pitch."""
        spectrum, network = bands.log_spectrum(samples), self._network(samples.device)
        logits = network(spectrum, bands.fine_spectrum(samples), compiled=samples.device.type == "cpu")
        silent = silent_frames(spectrum)
        lead, pitch = self.interpret(F.pad(logits.lead, (0, 1)).softmax(-1), silent)
        notes, onsets = (head.sigmoid().mul_(~silent) for head in (logits.notes, logits.onsets))
        voices = notes.div_(self.voices_floor).add_(1).log_().div_(math.log1p(1 / self.voices_floor))
        return lead, voices, onsets, pitch


@dataclass
class RealVoicesSalience(VoicesSalience):
    """The same features, from a deeper network that has also heard real voices and real bands."""

    margin = 60

    @property
    def _forerunner(self) -> VoicesSalience:
        return VoicesSalience(**{field.name: getattr(self, field.name) for field in fields(VoicesSalience)})

    def _network(self, device: torch.device) -> VoicesNetwork:
        return trained(DeeperVoicesNetwork, REAL_WEIGHTS, device)
