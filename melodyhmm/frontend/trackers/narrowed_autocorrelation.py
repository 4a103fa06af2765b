"""Brown and Zhang's tracker: an autocorrelation with narrowed peaks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.frontend.analyser import Tracker, highest_peak, refined_peak
from melodyhmm.frontend.bands import power_spectrum
from melodyhmm.frontend.trackers.periodicity import read_between


@dataclass
class NarrowedAutocorrelation(Tracker):
    """Brown and Zhang's narrowed autocorrelation: the power of the signal summed with copies at lags τ, 2τ, ...

    That power is ``N r(0) + 2 Σ (N - k) r(kτ)`` for ``N`` terms, and its peaks are narrower than those of ``r``.
    """

    sample_rate: int = 22_050
    hop: int = 220
    window: int = 1024
    shifts: int = 4
    lowest_hz: float = 65
    highest_hz: float = 2100

    def track(self, samples: Tensor) -> Tensor:
        oversampling, per_octave = 2, 96
        power = power_spectrum(
            samples, torch.hamming_window(self.window, device=samples.device), self.hop, 2 * self.window
        )
        correlation = torch.fft.irfft(power, 2 * self.window * oversampling)[..., : self.window * oversampling]
        steps = torch.arange(round(per_octave * math.log2(self.highest_hz / self.lowest_hz)), device=samples.device)
        periods = oversampling * self.sample_rate / (self.lowest_hz * 2 ** (steps / per_octave))
        terms = [(self.shifts + 1 - k) * read_between(correlation, k * periods) for k in range(1, self.shifts + 1)]
        narrowed = torch.stack(terms).sum(0)
        return self.lowest_hz * 2 ** (refined_peak(narrowed, highest_peak(narrowed)) / per_octave)
