"""Track pitch by Tolonen and Karjalainen's two-channel multipitch model: ``tracker=tolonen``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.features.analyser import Tracker
from melodyhmm.features.trackers.peaks import highest_peak, refined_peak
from melodyhmm.features.trackers.periodicity import band_passed, padded_power, read_between


@dataclass
class Tolonen(Tracker):
    """Add the autocorrelations of a low band and of a high band's envelope, and keep each frame's strongest period.

    The defaults are those of section 5 of Pikrakis and Theodoridis's paper on melody spotting, which leaves out the
    pre-whitening filter.
    """

    sample_rate: int = 24_000
    hop: int = 120
    window_seconds: float = 0.05
    low_hz: float = 70
    crossover_hz: float = 1000
    high_hz: float = 10_000
    compression: float = 0.7  # the exponent of the spectrum's magnitudes; a plain autocorrelation has 2
    stretches: int = 5  # the enhancement cancels peaks at 2 to this many times a period
    lowest_hz: float = 55
    highest_hz: float = 2100

    def track(self, samples: Tensor) -> Tensor:
        summary = self._summary_autocorrelation(samples)
        shortest_lag = int(self.sample_rate / self.highest_hz)
        lag = highest_peak(self._enhance(summary), shortest_lag)
        return self.sample_rate / refined_peak(summary, lag)

    def _summary_autocorrelation(self, samples: Tensor) -> Tensor:
        """Compute the sum of the two channels' generalised autocorrelations, as ``[batch, frames, lags]``."""
        low_band = band_passed(samples, self.sample_rate, self.low_hz, self.crossover_hz)
        high_band = band_passed(samples, self.sample_rate, self.crossover_hz, self.high_hz)
        envelope = band_passed(high_band.relu(), self.sample_rate, self.low_hz, self.crossover_hz)
        window = torch.hamming_window(round(self.window_seconds * self.sample_rate))
        exponent = self.compression / 2  # of the power, which is the magnitude squared
        spectrum = padded_power(low_band, window, self.hop) ** exponent
        spectrum += padded_power(envelope, window, self.hop) ** exponent
        longest_lag = round(self.sample_rate / self.lowest_hz)
        return torch.fft.irfft(spectrum)[..., : longest_lag + 2]  # a peak needs a neighbour beyond it

    def _enhance(self, summary: Tensor) -> Tensor:
        """Cancel the peaks at multiples of each period in a ``[batch, frames, lags]`` summary autocorrelation.

        The curve is clipped at zero, and copies of it that are stretched by 2, 3, ... along the lags are subtracted.
        """
        # The lobe at lag zero is no pitch, and once stretched it would cancel the peaks of high notes.
        is_past_first_lobe = (summary <= 0).cumsum(-1) > 0
        clipped = summary.relu() * is_past_first_lobe
        lags = torch.arange(summary.shape[-1], device=summary.device)
        enhanced = clipped
        for factor in range(2, self.stretches + 1):
            stretched = read_between(clipped, lags / factor)
            enhanced = (enhanced - stretched).relu()
        return enhanced
