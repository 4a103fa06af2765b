"""Turn the lead network's probabilities into salience and a pitch curve.

*Salience* says how strongly each pitch is heard in each frame, from 0 to 1. A *band* is half a semitone of pitch.
"""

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

WEIGHTS = Path(__file__).with_name("network.safetensors")
_CLEAR_FRAME_MEAN = 0.15  # a frame with one pitch, or none, has no more mean salience than this
_PITCH_REACH = 2  # bands to either side of the best, over which a frame's pitch is averaged
Network = TypeVar("Network", bound=nn.Module)


@dataclass
class LeadSalience(SalienceTracker):
    """Follow a voice or a solo instrument through an accompaniment, by the lead network."""

    margin = 48
    floor: float = 0.005  # the probability below which a pitch counts as absent, which bounds the cost of a wrong note
    neighbour: float = 0.3  # the share of each neighbouring band's probability that is added to a band's own
    hold: float = 0.95  # what is left, a frame later, of a pitch that is held through a consonant or a breath
    doubt: float = 0.1  # salience is relative to the frame's best pitch, unless that has about this probability or less
    flatness: float = 1.5  # the weight of the penalty on a frame that supports many pitches at once, as noise does
    revision: int = 1  # the version of the weights; an index that was made with another is not reused

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = bands.log_spectrum(samples)
        network = trained(LeadNetwork, WEIGHTS, samples.device)
        probabilities = network(spectrum, compiled=samples.device.type == "cpu").exp()
        return self.interpret(probabilities, silent_frames(spectrum))

    def interpret(self, probabilities: Tensor, silent: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a network's probabilities into the salience and the pitch that ``weigh`` returns.

        Args:
            probabilities: ``[batch, frames, bands + 1]``, of which the last is that of "no leading voice".
            silent: ``[batch, frames, 1]``, true for frames that have no voice, whatever the network says.

        Returns:
            The ``[batch, frames, bands]`` salience, and ``[batch, frames]`` MIDI numbers with NaN where there is no
            voice.
        """
        pitched = probabilities[..., :-1].masked_fill(silent, 0)
        unvoiced = probabilities[..., -1:].masked_fill(silent, 1)
        padded = F.pad(pitched, (_PITCH_REACH, _PITCH_REACH))
        band_below = padded[..., _PITCH_REACH - 1 : -_PITCH_REACH - 1]
        band_above = padded[..., _PITCH_REACH + 1 : -_PITCH_REACH + 1]
        smoothed = pitched + self.neighbour * (band_below + band_above)
        pitch = _pitch_near(smoothed.argmax(-1, keepdim=True), padded, unvoiced)
        return self._salience(smoothed, unvoiced), pitch

    def _salience(self, probabilities: Tensor, unvoiced: Tensor) -> Tensor:
        """Turn probabilities into salience, on a logarithmic scale on which a frame's best pitch has about 1.

        ``probabilities`` and the result are ``[batch, frames, bands]``. ``unvoiced`` is ``[batch, frames, 1]``, the
        probability of "no leading voice". The result is not yet clipped to the range from 0 to 1.
        """
        # An unvoiced frame inherits the pitches of the frames before it, which fade by `hold` in each.
        held = _carry_forward(probabilities, self.hold * unvoiced)
        relative = held / (held.amax(-1, keepdim=True) + self.doubt)
        salience = torch.log1p(relative / self.floor + unvoiced) / math.log1p(1 / self.floor)
        # Where many pitches are salient at once, all of them are lowered.
        excess = (salience.mean(-1, keepdim=True) - _CLEAR_FRAME_MEAN).relu()
        return salience - self.flatness * excess


def _pitch_near(best_band: Tensor, padded: Tensor, unvoiced: Tensor) -> Tensor:
    """Find each frame's pitch as the centre of mass of the probability around its best band.

    Args:
        best_band: ``[batch, frames, 1]``, the number of each frame's likeliest band.
        padded: The bands' probabilities, with ``_PITCH_REACH`` zeros at each end.
        unvoiced: ``[batch, frames, 1]``, the probability of "no leading voice".

    Returns:
        ``[batch, frames]`` MIDI numbers, with NaN where "no leading voice" is likelier than those bands together.
    """
    nearby_bands = best_band + torch.arange(-_PITCH_REACH, _PITCH_REACH + 1, device=padded.device)
    masses = padded.gather(-1, nearby_bands + _PITCH_REACH)
    total_mass = masses.sum(-1)
    extra_low_bands = padded.shape[-1] - 2 * _PITCH_REACH - bands.BANDS  # the wide axis starts an octave lower
    band = (masses * nearby_bands).sum(-1) / total_mass - extra_low_bands
    pitch = bands.LOWEST_PITCH + band / bands.BANDS_PER_SEMITONE
    return pitch.masked_fill(total_mass < unvoiced[..., 0], torch.nan)


def _carry_forward(values: Tensor, kept: Tensor) -> Tensor:
    """Compute ``result[t] = values[t] + kept[t] * result[t - 1]`` along the frames, looking back 31 of them.

    Each pass doubles the number of frames that are taken in, so five passes replace a loop over the frames.
    """
    for frames in (1, 2, 4, 8, 16):
        values = torch.addcmul(values, kept, _delayed(values, frames))
        kept = kept * _delayed(kept, frames)
    return values


def _delayed(rows: Tensor, frames: int) -> Tensor:
    """Move ``[batch, frames, columns]`` later by some frames, with zeros at the start."""
    return F.pad(rows, (0, 0, frames, 0))[:, :-frames]


def silent_frames(spectrum: Tensor) -> Tensor:
    """Mark the frames of a ``log_spectrum`` in which there is nothing to hear, as ``[batch, frames, 1]``.

    The networks ignore loudness, and would guess at a pitch in them.
    """
    # Under a Hann window, a sinusoid's peak is its amplitude times a quarter of the window's length.
    silent_power = (SILENT_AMPLITUDE * bands.WINDOW / 4) ** 2
    return spectrum.amax(-1, keepdim=True) < silent_power


@cache
def trained(kind: type[Network], weights: Path, device: torch.device) -> Network:
    """Load a network for inference. It is loaded once for each device and then shared, so do not change it."""
    with torch.random.fork_rng(devices=[]):  # building layers draws numbers that belong to the caller's seed
        network = kind()
    network.load_state_dict(load_file(weights))
    return network.to(device).eval().requires_grad_(False)
