"""The plain autocorrelation tracker of the rank-order paper."""

from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import Tracker, highest_peak, refined_peak
from melodyhmm.features.trackers.periodicity import band_passed, padded_power


@dataclass
class Autocorrelation(Tracker):
    """The front end of the rank-order paper (section 2): the highest peak of the low band's autocorrelation."""

    hop: int = 320
    window_seconds: float = 0.04
    low_pass_hz: float = 1000
    voiced_share: float = 0.05  # of the mean energy of the frames around
    lowest_hz: float = 65
    highest_hz: float = 1000

    def track(self, samples: Tensor) -> Tensor:
        low = band_passed(samples, self.sample_rate, None, self.low_pass_hz)
        window = torch.ones(round(self.window_seconds * self.sample_rate))
        correlation = torch.fft.irfft(padded_power(low, window, self.hop))
        lag = highest_peak(correlation, int(self.sample_rate / self.highest_hz), int(self.sample_rate / self.lowest_hz))
        energy = correlation[..., 0]
        voiced = energy > self.voiced_share * energy.mean(-1, keepdim=True)
        return (self.sample_rate / refined_peak(correlation, lag)).masked_fill(~voiced, torch.nan)
