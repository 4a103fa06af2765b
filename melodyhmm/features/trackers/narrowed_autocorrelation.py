"""Brown and Zhang's tracker: an autocorrelation with narrowed peaks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.features.analyser import Tracker, highest_peak, refined_peak
from melodyhmm.features.bands import power_spectrum
from melodyhmm.features.trackers.periodicity import read_between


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
    clarity: float = 0.0  # the share of a frame's power that must recur after a period, for it to have a pitch

    def __post_init__(self) -> None:
        require_number("tracker.clarity", self.clarity, 0, 1)
        if not self.clarity:
            del self.clarity  # the class's default then serves, and indexes made without this setting stay valid

    def track(self, samples: Tensor) -> Tensor:
        oversampling, per_octave = 2, 96
        window = torch.hamming_window(self.window, device=samples.device)
        power = power_spectrum(samples, window, self.hop, 2 * self.window)
        correlation = torch.fft.irfft(power, 2 * self.window * oversampling)[..., : self.window * oversampling]
        steps = torch.arange(round(per_octave * math.log2(self.highest_hz / self.lowest_hz)), device=samples.device)
        periods = oversampling * self.sample_rate / (self.lowest_hz * 2 ** (steps / per_octave))
        terms = [(self.shifts + 1 - k) * read_between(correlation, k * periods) for k in range(1, self.shifts + 1)]
        narrowed = torch.stack(terms).sum(0)
        peak = highest_peak(narrowed)
        hz = self.lowest_hz * 2 ** (refined_peak(narrowed, peak) / per_octave)
        if not self.clarity:
            return hz
        # The window alone makes the correlation fall with the lag.
        taper = torch.fft.irfft(torch.fft.rfft(window, 2 * self.window).abs() ** 2, 2 * self.window * oversampling)
        recurring = (read_between(correlation, periods) / read_between(taper / taper[0], periods)).gather(
            -1, peak[..., None]
        )
        return hz.masked_fill(recurring[..., 0] < self.clarity * correlation[..., 0], torch.nan)
