"""Brown's pitch tracker: on a log-frequency axis every harmonic sound has the same pattern, so slide it along."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.analyser import Tracker, refined_peak


@dataclass
class ConstantQ(Tracker):
    """Cross-correlates a constant-Q transform with the places of the first ``harmonics`` harmonics."""

    bins_per_octave: int = 24
    cycles: float = 17  # Q. Brown's 34 resolves quarter tones, but smears a low note over half a second
    harmonics: int = 6
    decay: float = 0.85  # each harmonic's weight over the one before, which breaks ties with the octave below
    lowest_hz: float = 65.4
    highest_hz: float = 2100

    def track(self, samples: Tensor) -> Tensor:
        spectrum = self.transform(samples)
        pitches = round(self.bins_per_octave * math.log2(self.highest_hz / self.lowest_hz))
        offsets = [round(self.bins_per_octave * math.log2(h)) for h in range(1, self.harmonics + 1)]
        padded = F.pad(spectrum, (0, offsets[-1]))
        fit = torch.stack([self.decay**h * padded[..., at : at + pitches] for h, at in enumerate(offsets)]).sum(0)
        return self.lowest_hz * 2 ** (refined_peak(fit, fit.argmax(-1)) / self.bins_per_octave)

    def transform(self, samples: Tensor) -> Tensor:
        """Magnitudes, ``[batch, frames, bins]``. Each octave is one product of frames with windowed sinusoids."""
        bins = int(self.bins_per_octave * math.log2(0.45 * self.sample_rate / self.lowest_hz))
        frequencies = self.lowest_hz * 2 ** (torch.arange(bins, device=samples.device) / self.bins_per_octave)
        octaves = []
        for octave, hz in enumerate(frequencies.split(self.bins_per_octave)):
            half = math.ceil(self.cycles * self.sample_rate / self.lowest_hz / 2 ** (octave + 1))
            cycles = torch.arange(-half, half + 1, device=samples.device)[:, None] * hz / self.sample_rate
            window = (0.54 + 0.46 * torch.cos(2 * math.pi * cycles / self.cycles)) * (cycles.abs() <= self.cycles / 2)
            frames = F.pad(samples, (half, half + 1)).unfold(1, 2 * half + 1, self.hop)
            parts = [frames @ (wave(2 * math.pi * cycles) * window / window.sum(0)) for wave in (torch.cos, torch.sin)]
            octaves.append(torch.hypot(*parts))
        return torch.cat(octaves, -1)
