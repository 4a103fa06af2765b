"""Track pitch by plain autocorrelation, as the rank-order paper does: ``tracker=autocorrelation``.

That paper is Nokia report NRC-TR-2007-013, on the NaviTune system for query by humming.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import Tracker
from melodyhmm.features.trackers.peaks import highest_peak, refined_peak
from melodyhmm.features.trackers.periodicity import band_passed, padded_power


@dataclass
class Autocorrelation(Tracker):
    """Take the period from the highest peak of the low band's autocorrelation (section 2 of the rank-order paper)."""

    hop: int = 320
    window_seconds: float = 0.04
    low_pass_hz: float = 1000
    voiced_share: float = 0.05  # a frame has a pitch if it has this share of the mean energy of the frames around
    lowest_hz: float = 65
    highest_hz: float = 1000

    def track(self, samples: Tensor) -> Tensor:
        low_band = band_passed(samples, self.sample_rate, None, self.low_pass_hz)
        window = torch.ones(round(self.window_seconds * self.sample_rate))
        correlation = torch.fft.irfft(padded_power(low_band, window, self.hop))  # [batch, frames, lags]
        shortest_lag = int(self.sample_rate / self.highest_hz)
        longest_lag = int(self.sample_rate / self.lowest_hz)
        period = refined_peak(correlation, highest_peak(correlation, shortest_lag, longest_lag))
        energy = correlation[..., 0]
        is_voiced = energy > self.voiced_share * energy.mean(-1, keepdim=True)
        return (self.sample_rate / period).masked_fill(~is_voiced, torch.nan)
