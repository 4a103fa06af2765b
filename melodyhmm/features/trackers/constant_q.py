"""Track pitch by Brown's method: ``tracker=constant_q``.

On a logarithmic frequency axis, the partials of every harmonic sound make the same pattern. The tracker slides that
pattern along the spectrum, and takes the place where it fits best.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.analyser import Tracker
from melodyhmm.features.trackers.peaks import refined_peak

_HIGHEST_BIN = 0.45  # as a share of the sample rate, which is a little under the Nyquist frequency


@dataclass
class ConstantQ(Tracker):
    """Cross-correlate a constant-Q transform with the places of the first ``harmonics`` harmonics."""

    bins_per_octave: int = 24
    cycles: float = 17  # periods in a window (Q). Brown's 34 resolves quarter tones, but smears a low note over 0.5 s
    harmonics: int = 6
    decay: float = 0.85  # each harmonic's weight over the one before, which breaks ties with the octave below
    lowest_hz: float = 65.4
    highest_hz: float = 2100

    def track(self, samples: Tensor) -> Tensor:
        pitch_count = round(self.bins_per_octave * math.log2(self.highest_hz / self.lowest_hz))
        offsets = [round(self.bins_per_octave * math.log2(harmonic)) for harmonic in range(1, self.harmonics + 1)]
        spectrum = F.pad(self.transform(samples), (0, offsets[-1]))  # zeros stand for harmonics above the top bin
        weighted_harmonics = [
            self.decay**overtone * spectrum[..., offset : offset + pitch_count]
            for overtone, offset in enumerate(offsets)
        ]
        fit = torch.stack(weighted_harmonics).sum(0)
        best_bin = refined_peak(fit, fit.argmax(-1))
        return self.lowest_hz * 2 ** (best_bin / self.bins_per_octave)

    def transform(self, samples: Tensor) -> Tensor:
        """Compute the constant-Q magnitudes of ``[batch, samples]``: ``[batch, frames, bins]`` from ``lowest_hz``."""
        bin_count = int(self.bins_per_octave * math.log2(_HIGHEST_BIN * self.sample_rate / self.lowest_hz))
        bins = torch.arange(bin_count, device=samples.device)
        frequencies = self.lowest_hz * 2 ** (bins / self.bins_per_octave)
        octaves = frequencies.split(self.bins_per_octave)
        return torch.cat([self._transform_octave(samples, octave, hz) for octave, hz in enumerate(octaves)], -1)

    def _transform_octave(self, samples: Tensor, octave: int, hz: Tensor) -> Tensor:
        """Compute one octave of the transform, by multiplying frames with windowed sinusoids.

        Args:
            samples: ``[batch, samples]``.
            octave: The octave's number, from 0 for that which starts at ``lowest_hz``.
            hz: ``[bins]``, the frequencies of its bins.

        Returns:
            ``[batch, frames, bins]`` magnitudes.
        """
        # A frame holds `cycles` periods of the octave's lowest frequency. The higher ones have shorter windows in it.
        half_frame = math.ceil(self.cycles * self.sample_rate / self.lowest_hz / 2 ** (octave + 1))
        frames = F.pad(samples, (half_frame, half_frame + 1)).unfold(1, 2 * half_frame + 1, self.hop)
        times = torch.arange(-half_frame, half_frame + 1, device=samples.device)
        periods_from_centre = times[:, None] * hz / self.sample_rate
        phases = 2 * math.pi * periods_from_centre
        hamming = 0.54 + 0.46 * torch.cos(phases / self.cycles)
        windows = hamming * (periods_from_centre.abs() <= self.cycles / 2)
        real = frames @ (torch.cos(phases) * windows / windows.sum(0))
        imaginary = frames @ (torch.sin(phases) * windows / windows.sum(0))
        return torch.hypot(real, imaginary)
