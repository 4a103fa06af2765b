"""Excerpts of rendered scenes as recordings, coloured, reverberant and noisy, with what a network must hear."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from melodyhmm.features.bands import HOP, SAMPLE_RATE
from scripts.rendering.scenes import BAND_PITCHES, FULL_LEVEL

FRAMES = 100
_FFT_SIZE = 49_152  # room for the excerpt, what sounded before it, and its reverberation
_LEAD_IN = 4096  # samples whose echoes reach into the excerpt
_TARGET_WIDTH = 0.25  # semitones
# The band's notes get a little of the lead's target, so that an inner voice ranks above a pitch that nobody plays.
_BAND_SHARE = 0.05
_ROOMS = 2000


class Excerpt(NamedTuple):
    samples: Tensor  # [FRAMES * HOP - 1]
    lead: Tensor  # [FRAMES, WIDE_BANDS + 1]: a distribution, whose last entry is "no leading voice"
    roll: Tensor  # [FRAMES, 2, WIDE_BANDS]: notes and onsets, from 0 to 1


def _room_and_microphone(rng: Generator, reverberant: bool) -> Tensor:
    """A random frequency response, ``[_FFT_SIZE // 2 + 1]``."""
    hz = torch.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE).clamp(min=1)
    curve = np.interp(hz.log2(), np.linspace(5, 13, 9), rng.normal(0, 0.45, 9))
    response = torch.as_tensor(curve, dtype=torch.float32).exp() / (1 + (2 ** rng.uniform(4.5, 8) / hz) ** 2)
    if not reverberant:
        return response
    time = torch.arange(SAMPLE_RATE * 3 // 4) / SAMPLE_RATE
    echoes = torch.randn(len(time)) * torch.exp(-6.9 * time / rng.uniform(0.2, 2.2)) * (time > 0.008)
    return response * (1 + torch.fft.rfft(echoes / echoes.norm() * 10 ** rng.uniform(-1, 0.05), _FFT_SIZE))


class Mixer:
    """Draws excerpts from a folder that ``scripts.render_scenes`` filled."""

    def __init__(self, folder: Path, rng: Generator) -> None:
        self.rng, self.batches = rng, [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]
        self.responses = [_room_and_microphone(rng, reverberant=index % 5 < 3) for index in range(_ROOMS)]

    def batch(self, size: int) -> Excerpt:
        return Excerpt(*map(torch.stack, zip(*(self.excerpt() for _ in range(size)), strict=True)))

    def excerpt(self) -> Excerpt:
        rng = self.rng
        scenes = self.batches[rng.integers(len(self.batches))]
        number = rng.integers(len(scenes["lead"]))
        scene = {name: values[number] for name, values in scenes.items()}
        first, solo = int(rng.integers(len(scene["pitch"]) - FRAMES + 1)), rng.random() < 0.17
        band_gain = 0.0 if solo else 10 ** (rng.uniform(-5, 9 if scene["sung"] else 6) / 20)
        start = max(0, first * HOP - _LEAD_IN)
        lead, band = (torch.as_tensor(scene[stem][start : (first + FRAMES) * HOP]).float() for stem in ("lead", "band"))
        if scene["sung"] and rng.random() < 0.25:
            band = torch.tanh(band * rng.uniform(0.5, 2))  # overdriven guitars
        samples = self._recorded(lead, band * band_gain)[first * HOP - start :][: FRAMES * HOP - 1]
        frames = slice(first, first + FRAMES)
        lead_roll, others = (torch.as_tensor(scene[f"{stem}_roll"][frames]) / FULL_LEVEL for stem in ("lead", "band"))
        others *= not solo
        roll = torch.maximum(lead_roll, others)
        return Excerpt(samples, _lead_target(torch.as_tensor(scene["pitch"][frames]), roll[:, 0]), roll)

    def _recorded(self, *stems: Tensor) -> Tensor:
        rng, spectrum = self.rng, torch.zeros(_FFT_SIZE // 2 + 1, dtype=torch.complex64)
        for samples in filter(torch.any, stems):
            coloured = torch.fft.rfft(samples, _FFT_SIZE) * self.responses[rng.integers(_ROOMS)]
            spectrum += coloured * (100 * samples.norm() / (torch.view_as_real(coloured).norm() + 1e-6))
        if rng.random() < 0.25:
            spectrum[int(len(spectrum) * rng.uniform(0.4, 0.8)) :] = 0  # telephones and low bit rates
        samples = torch.fft.irfft(spectrum)[: len(stems[0])]
        return samples + torch.randn(len(samples)) * (samples.std() + 1e-4) * 10 ** rng.uniform(-3.5, -0.8)


def _lead_target(pitch: Tensor, notes: Tensor) -> Tensor:
    band_pitches = torch.as_tensor(BAND_PITCHES, dtype=torch.float32)
    lead = torch.exp(-0.5 * ((band_pitches - pitch[:, None]) / _TARGET_WIDTH).clamp(-8, 8) ** 2).nan_to_num()
    lead /= lead.sum(1, keepdim=True).clamp(min=1e-3)
    pitched = (1 - _BAND_SHARE) * lead + _BAND_SHARE * notes / notes.sum(1, keepdim=True).clamp(min=1)
    target = torch.cat((pitched, pitch[:, None].isnan()), 1)
    return target / target.sum(1, keepdim=True).clamp(min=1e-3)
