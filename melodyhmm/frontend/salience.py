"""Trackers that weigh every pitch in every frame, and keep those weights as *evidence*."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.frontend import bands
from melodyhmm.frontend.analyser import SILENT_AMPLITUDE, Features, Tracker
from melodyhmm.frontend.evidence import fold
from melodyhmm.frontend.lead_network import LeadNetwork
from melodyhmm.semimarkov.chain import FULL_EVIDENCE

_CLEAR_FRAME_MEAN = 0.15  # a frame with one pitch, or none, has no more mean evidence than this
_WEIGHTS = Path(__file__).with_name("lead_network.safetensors")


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


@dataclass
class LeadSalience(SalienceTracker):
    """The lead network's probabilities. It follows a voice or a solo instrument through an accompaniment."""

    margin = 48
    floor: float = 0.005  # the probability below which a pitch counts as absent, which bounds the cost of a wrong note
    neighbour: float = 0.3  # how far the band beside may stand in
    hold: float = 0.95  # what is left, a frame later, of a pitch that is held through a consonant or a breath
    doubt: float = 0.1  # evidence is relative to the frame's best pitch, unless that has about this probability or less
    flatness: float = 1.5  # what a frame loses for supporting many pitches at once, as noise does
    revision: int = 1  # of the weights: an index made with others is not reused

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = bands.log_spectrum(samples)
        probabilities = _network(samples.device)(spectrum, compiled=samples.device.type == "cpu").exp()
        silent = spectrum.amax(-1, keepdim=True) < (SILENT_AMPLITUDE * bands.WINDOW / 4) ** 2
        return self.interpret(
            probabilities[..., :-1].masked_fill(silent, 0), probabilities[..., -1:].masked_fill(silent, 1)
        )

    def interpret(self, pitched: Tensor, unvoiced: Tensor) -> tuple[Tensor, Tensor]:
        """``weigh``'s results from ``[batch, frames, BANDS]`` and ``[batch, frames, 1]`` probabilities."""
        padded = F.pad(pitched, (2, 2))
        near = pitched + self.neighbour * (padded[..., 1:-3] + padded[..., 3:-1])
        around = near.argmax(-1, keepdim=True) + torch.arange(-2, 3, device=pitched.device)
        mass = padded.gather(-1, around + 2)
        pitch = bands.LOWEST_PITCH + (mass * around).sum(-1) / mass.sum(-1) / bands.BANDS_PER_SEMITONE
        held = _carry(near, self.hold * unvoiced)
        relative = held / (held.amax(-1, keepdim=True) + self.doubt)
        evidence = torch.log1p(relative / self.floor + unvoiced) / math.log1p(1 / self.floor)
        evidence = evidence - self.flatness * (evidence.mean(-1, keepdim=True) - _CLEAR_FRAME_MEAN).relu()
        return evidence, pitch.masked_fill(mass.sum(-1) < unvoiced[..., 0], torch.nan)


def _carry(values: Tensor, kept: Tensor) -> Tensor:
    """``result[t] = values[t] + kept[t] * result[t - 1]``, looking back 31 frames, in five doublings."""
    for step in (1, 2, 4, 8, 16):
        earlier_values, earlier_kept = (F.pad(rows, (0, 0, step, 0))[:, :-step] for rows in (values, kept))
        values, kept = torch.addcmul(values, kept, earlier_values), kept * earlier_kept
    return values


@cache
def _network(device: torch.device) -> LeadNetwork:
    with torch.random.fork_rng(devices=[]):  # building layers draws numbers that belong to the caller's seed
        network = LeadNetwork()
    network.load_state_dict(load_file(_WEIGHTS))
    return network.to(device).eval().requires_grad_(False)


@dataclass
class HarmonicSalience(SalienceTracker):
    """The spectral models of the query-by-melody paper (section 3.2), frame by frame.

    ``S`` is the spectrum at a pitch's harmonics and ``N`` the rest. With noise that scales with the soloist (HSN) the
    log likelihood is ``log ‖S‖² / ‖N‖²``; with independent noise (HIN) it is ``-log ‖N‖²``.
    """

    scaled_noise: bool = True
    harmonics: int = 20
    window: int = 2048
    lowest_hz: float = 110  # the soloist's diapason
    highest_hz: float = 1800
    nats: float = 3.0  # how far under the frame's best a likelihood may lie before it counts as absent

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        device, size = samples.device, 2 * self.window
        power = bands.power_spectrum(samples, torch.hann_window(self.window, device=device), self.hop, size)
        hz = bands.pitch_to_hz(bands.band_pitches(device))
        bins = torch.arange(size // 2 + 1, device=device)[:, None] * (self.sample_rate / size)
        harmonic = (bins / hz).round()
        # A harmonic is as wide as its band, and no narrower than one bin of the unpadded transform.
        width = (bins * (2 ** (0.5 / bands.BANDS_PER_OCTAVE) - 1)).clamp(min=self.sample_rate / self.window)
        comb = ((bins - harmonic * hz).abs() <= width) & (harmonic >= 1) & (harmonic <= self.harmonics)
        total = power.sum(-1, keepdim=True) + SILENT_AMPLITUDE**2
        soloist = (power @ comb.float() / total).clamp(1e-6, 1 - 1e-3)
        likelihood = -torch.log1p(-soloist) + (soloist.log() if self.scaled_noise else 0)
        likelihood = likelihood.masked_fill((hz < self.lowest_hz) | (hz > self.highest_hz), -torch.inf)
        best = likelihood.amax(-1, keepdim=True)
        # A subharmonic's comb holds all the same energy, so the pitch is the highest peak that explains about as much.
        shares = soloist * likelihood.isfinite()
        as_good = (shares >= 0.97 * shares.amax(-1, keepdim=True)) & (shares == F.max_pool1d(shares, 5, 1, 2))
        band = (as_good * hz).argmax(-1)
        evidence = (1 + (likelihood - best) / self.nats) * (total > (SILENT_AMPLITUDE * self.window) ** 2)
        return evidence.nan_to_num(), bands.band_pitches(device)[band]
