"""The lead network's probabilities as salience, and as a pitch curve."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from melodyhmm.features import bands
from melodyhmm.features.analyser import SILENT_AMPLITUDE
from melodyhmm.features.trackers.lead.network import LeadNetwork
from melodyhmm.features.trackers.salience import SalienceTracker

_CLEAR_FRAME_MEAN = 0.15  # a frame with one pitch, or none, has no more mean salience than this
WEIGHTS = Path(__file__).with_name("network.safetensors")
Network = TypeVar("Network", bound=nn.Module)


@dataclass
class LeadSalience(SalienceTracker):
    """The lead network's probabilities. It follows a voice or a solo instrument through an accompaniment."""

    margin = 48
    floor: float = 0.005  # the probability below which a pitch counts as absent, which bounds the cost of a wrong note
    neighbour: float = 0.3  # how far the band beside may stand in
    hold: float = 0.95  # what is left, a frame later, of a pitch that is held through a consonant or a breath
    doubt: float = 0.1  # salience is relative to the frame's best pitch, unless that has about this probability or less
    flatness: float = 1.5  # what a frame loses for supporting many pitches at once, as noise does
    revision: int = 1  # of the weights: an index made with others is not reused

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = bands.log_spectrum(samples)
        network = trained(LeadNetwork, WEIGHTS, samples.device)
        probabilities = network(spectrum, compiled=samples.device.type == "cpu").exp()
        return self.interpret(probabilities, silent_frames(spectrum))

    def interpret(self, probabilities: Tensor, silent: Tensor) -> tuple[Tensor, Tensor]:
        """``weigh``'s results from ``[batch, frames, bands + 1]`` probabilities, of which the last is "no voice"."""
        pitched = probabilities[..., :-1].masked_fill(silent, 0)
        unvoiced = probabilities[..., -1:].masked_fill(silent, 1)
        padded = F.pad(pitched, (2, 2))
        near = pitched + self.neighbour * (padded[..., 1:-3] + padded[..., 3:-1])
        around = near.argmax(-1, keepdim=True) + torch.arange(-2, 3, device=pitched.device)
        mass = padded.gather(-1, around + 2)
        band = (mass * around).sum(-1) / mass.sum(-1) - (pitched.shape[-1] - bands.BANDS)  # a wide axis starts lower
        pitch = bands.LOWEST_PITCH + band / bands.BANDS_PER_SEMITONE
        held = _carry(near, self.hold * unvoiced)
        relative = held / (held.amax(-1, keepdim=True) + self.doubt)
        salience = torch.log1p(relative / self.floor + unvoiced) / math.log1p(1 / self.floor)
        salience = salience - self.flatness * (salience.mean(-1, keepdim=True) - _CLEAR_FRAME_MEAN).relu()
        return salience, pitch.masked_fill(mass.sum(-1) < unvoiced[..., 0], torch.nan)


def _carry(values: Tensor, kept: Tensor) -> Tensor:
    """``result[t] = values[t] + kept[t] * result[t - 1]``, looking back 31 frames, in five doublings."""
    for step in (1, 2, 4, 8, 16):
        earlier_values, earlier_kept = (F.pad(rows, (0, 0, step, 0))[:, :-step] for rows in (values, kept))
        values, kept = torch.addcmul(values, kept, earlier_values), kept * earlier_kept
    return values


def silent_frames(spectrum: Tensor) -> Tensor:
    """``[batch, frames, 1]``: where there is nothing to hear. The networks ignore loudness, and would guess."""
    return spectrum.amax(-1, keepdim=True) < (SILENT_AMPLITUDE * bands.WINDOW / 4) ** 2


@cache
def trained(kind: type[Network], weights: Path, device: torch.device) -> Network:
    with torch.random.fork_rng(devices=[]):  # building layers draws numbers that belong to the caller's seed
        network = kind()
    network.load_state_dict(load_file(weights))
    return network.to(device).eval().requires_grad_(False)
