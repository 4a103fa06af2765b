"""Tolonen and Karjalainen's tracker: the summed autocorrelations of a low band and a high band's envelope."""

from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import Tracker, highest_peak, refined_peak
from melodyhmm.features.trackers.periodicity import band_passed, padded_power, read_between


@dataclass
class Tolonen(Tracker):
    """Tolonen and Karjalainen's two-channel multipitch model, keeping each frame's strongest candidate.

    The defaults are those of section 5 of the spotting paper, which leaves out the pre-whitening filter.
    """

    sample_rate: int = 24_000
    hop: int = 120
    window_seconds: float = 0.05
    low_hz: float = 70
    crossover_hz: float = 1000
    high_hz: float = 10_000
    compression: float = 0.7
    stretches: int = 5  # the enhancement cancels peaks at 2 to this many times a period
    lowest_hz: float = 55
    highest_hz: float = 2100

    def track(self, samples: Tensor) -> Tensor:
        low = band_passed(samples, self.sample_rate, self.low_hz, self.crossover_hz)
        high = band_passed(samples, self.sample_rate, self.crossover_hz, self.high_hz)
        envelope = band_passed(high.relu(), self.sample_rate, self.low_hz, self.crossover_hz)
        window = torch.hamming_window(round(self.window_seconds * self.sample_rate))
        powers = (padded_power(channel, window, self.hop) for channel in (low, envelope))
        compressed = sum(power ** (self.compression / 2) for power in powers)
        summary = torch.fft.irfft(compressed)[..., : round(self.sample_rate / self.lowest_hz) + 2]
        lags = torch.arange(summary.shape[-1], device=samples.device)
        # The lobe at lag zero is no pitch, and once stretched it would cancel the peaks of high notes.
        clipped = summary.relu() * ((summary <= 0).cumsum(-1) > 0)
        enhanced = clipped
        for factor in range(2, self.stretches + 1):
            enhanced = (enhanced - read_between(clipped, lags / factor)).relu()
        return self.sample_rate / refined_peak(summary, highest_peak(enhanced, int(self.sample_rate / self.highest_hz)))
