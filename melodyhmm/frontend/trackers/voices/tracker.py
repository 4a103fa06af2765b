"""The voices network's probabilities as two views of the evidence, as onsets, and as a pitch curve."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import require_number
from melodyhmm.frontend import bands
from melodyhmm.frontend.analyser import Features
from melodyhmm.frontend.evidence import FULL_NIBBLE, VIEWS, fold, pool_onsets, unpack
from melodyhmm.frontend.trackers.lead.tracker import LeadSalience, silent_frames, trained
from melodyhmm.frontend.trackers.voices.network import VoicesNetwork

WEIGHTS = Path(__file__).with_name("network.safetensors")


@dataclass
class VoicesSalience(LeadSalience):
    """Gives ``views`` (``[frames, WIDE_BANDS]``, two views to a byte), each view folded, and ``onsets``.

    The settings that it shares with ``LeadSalience`` shape the lead view.
    """

    neighbour: float = 0.5
    voices_floor: float = 0.15  # the probability below which a note of any voice counts as absent

    def __post_init__(self) -> None:
        require_number("tracker.voices_floor", self.voices_floor, 1e-6, 100)

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        lead, _, _, pitch = self._hear(samples)
        return lead[..., -bands.BANDS :], pitch

    def analyse(self, samples: Tensor) -> dict[str, Tensor]:
        lead, voices, onsets, pitch = self._hear(samples)
        high, low = (view.clamp_(0, 1).mul_(FULL_NIBBLE).add_(0.5).to(torch.uint8) for view in (lead, voices))
        heard = {"views": high << 4 | low, "onsets": onsets.mul_(255).to(torch.uint8)}
        return self._with_loudness(bands.pitch_to_hz(pitch), samples) | heard

    def complete(self, features: Features) -> Features:
        folded = {f"folded.{view}": fold(unpack(features["views"], view)) for view in VIEWS}
        return features | folded | {"onsets": pool_onsets(features["onsets"])}

    def _hear(self, samples: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The lead view, the voices view and the onsets, ``[batch, frames, WIDE_BANDS]`` from 0 to 1, and the pitch."""
        spectrum, network = bands.log_spectrum(samples), trained(VoicesNetwork, WEIGHTS, samples.device)
        logits = network(spectrum, bands.fine_spectrum(samples), compiled=samples.device.type == "cpu")
        silent = silent_frames(spectrum)
        lead, pitch = self.interpret(F.pad(logits.lead, (0, 1)).softmax(-1), silent)
        notes, onsets = (head.sigmoid().mul_(~silent) for head in (logits.notes, logits.onsets))
        voices = notes.div_(self.voices_floor).add_(1).log_().div_(math.log1p(1 / self.voices_floor))
        return lead, voices, onsets, pitch
