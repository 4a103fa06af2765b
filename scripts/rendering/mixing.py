"""Excerpts of rendered scenes as recordings, coloured, reverberant and noisy, with what a network must hear."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import HOP, SAMPLE_RATE
from scripts.rendering.scenes import BAND_PITCHES, FULL_LEVEL

FRAMES = 100
_FFT_STEP, _ECHO_SAMPLES = 1 << 14, SAMPLE_RATE * 3 // 4
_LEAD_IN = 4096  # samples whose echoes reach into the excerpt
_TARGET_WIDTH = 0.25  # semitones
# The band's notes get a little of the lead's target, so that an inner voice ranks above a pitch that nobody plays.
_BAND_SHARE = 0.05
_ROOMS = 2000
_ALONE_SHARE = 0.16  # of the excerpts with a real band, whose own melody then leads
_STRANGER_SHARE = 0.3  # of the songs, whose singer gets another scene's band
Scene = dict[str, NDArray]


class Excerpt(NamedTuple):
    samples: Tensor  # [FRAMES * HOP - 1]
    lead: Tensor  # [FRAMES, WIDE_BANDS + 1]: a distribution, whose last entry is "no leading voice"
    roll: Tensor  # [FRAMES, 2, WIDE_BANDS]: notes and onsets, from 0 to 1


def room_and_microphone(rng: Generator, fft_size: int, reverberant: bool) -> Tensor:
    """A random frequency response, ``[fft_size // 2 + 1]``."""
    hz = torch.fft.rfftfreq(fft_size, 1 / SAMPLE_RATE).clamp(min=1)
    curve = np.interp(hz.log2(), np.linspace(5, 13, 9), rng.normal(0, 0.45, 9))
    response = torch.as_tensor(curve, dtype=torch.float32).exp() / (1 + (2 ** rng.uniform(4.5, 8) / hz) ** 2)
    if not reverberant:
        return response
    time = torch.arange(_ECHO_SAMPLES) / SAMPLE_RATE
    echoes = torch.randn(len(time)) * torch.exp(-6.9 * time / rng.uniform(0.2, 2.2)) * (time > 0.008)
    return response * (1 + torch.fft.rfft(echoes / echoes.norm() * 10 ** rng.uniform(-1, 0.05), fft_size))


class Take(NamedTuple):
    """A scene from the frame ``first``, with a gain for each stem."""

    scene: Scene
    first: int
    lead_gain: float
    band_gain: float


class Mixer:
    """Draws excerpts from a folder that ``scripts.render_scenes`` filled, or with ``whole``, mixes whole scenes."""

    def __init__(self, folder: Path, rng: Generator, whole: bool = False) -> None:
        self.rng, self.batches = rng, [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]
        self.frames = self.batches[0]["pitch"].shape[1] if whole else FRAMES
        # With room for what sounded before, and for the reverberation.
        self.fft_size = -(-(self.frames * HOP + _LEAD_IN + _ECHO_SAMPLES) // _FFT_STEP) * _FFT_STEP
        rooms = range(_ROOMS * FRAMES // self.frames)
        self.responses = [room_and_microphone(rng, self.fft_size, reverberant=room % 5 < 3) for room in rooms]

    def batch(self, size: int) -> Excerpt:
        return Excerpt(*map(torch.stack, zip(*(self.excerpt() for _ in range(size)), strict=True)))

    @staticmethod
    def scenes_of(batch: Scene) -> list[Scene]:
        return [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]

    def take(self, scene: Scene, may_drop_lead: bool) -> Take:
        rng = self.rng
        if scene["sung"] and rng.random() < _STRANGER_SHARE and (other := self._scene())["sung"]:
            scene = scene | {name: values for name, values in other.items() if name.startswith("band")}
        first, solo = int(rng.integers(len(scene["pitch"]) - self.frames + 1)), rng.random() < 0.15
        alone = may_drop_lead and not solo and scene["band_lead"][0].any() and rng.random() < _ALONE_SHARE
        band_gain = 0.0 if solo else 10 ** (rng.uniform(-5, 9 if scene["sung"] else 6) / 20)
        return Take(scene, first, float(not alone), band_gain)

    def recorded(self, take: Take) -> Tensor:
        """``[frames * HOP]``."""
        rng, (scene, first, lead_gain, band_gain) = self.rng, take
        span = slice(max(0, first * HOP - _LEAD_IN), (first + self.frames) * HOP)
        lead, band = (torch.as_tensor(scene[stem][span]).float() for stem in ("lead", "band"))
        if scene["sung"] and rng.random() < 0.25:
            band = torch.tanh(band * rng.uniform(0.5, 2))  # overdriven guitars
        if scene["sung"] and rng.random() < 0.15:
            lead = lead + rng.uniform(0.1, 0.4) * F.pad(lead, (delay := int(rng.integers(1200, 6000)), -delay))  # echo
        return self._coloured(lead * lead_gain, band * band_gain)[-self.frames * HOP :]

    def excerpt(self) -> Excerpt:
        scene, first, lead_gain, band_gain = take = self.take(self._scene(), may_drop_lead=True)
        samples = self.recorded(take)[:-1]
        frames = slice(first, first + FRAMES)
        lead_roll, others = (torch.as_tensor(scene[f"{stem}_roll"][frames]) / FULL_LEVEL for stem in ("lead", "band"))
        if not lead_gain:
            return Excerpt(samples, torch.as_tensor(scene["band_lead"][frames]).float(), others)
        others *= band_gain > 0
        roll = torch.maximum(lead_roll, others)
        return Excerpt(samples, _lead_target(torch.as_tensor(scene["pitch"][frames]), roll[:, 0]), roll)

    def _scene(self) -> Scene:
        scenes = self.batches[self.rng.integers(len(self.batches))]
        number = self.rng.integers(len(scenes["lead"]))
        return {name: values[number] for name, values in scenes.items()}

    def _coloured(self, *stems: Tensor) -> Tensor:
        rng, spectrum = self.rng, torch.zeros(self.fft_size // 2 + 1, dtype=torch.complex64)
        for samples in filter(torch.any, stems):
            coloured = torch.fft.rfft(samples, self.fft_size) * self.responses[rng.integers(len(self.responses))]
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
