"""Track pitch by Brown and Zhang's autocorrelation with narrowed peaks: ``tracker=narrowed_autocorrelation``."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.features.analyser import Tracker
from melodyhmm.features.bands import power_spectrum
from melodyhmm.features.trackers.peaks import highest_peak, refined_peak, value_at
from melodyhmm.features.trackers.periodicity import read_between

_OVERSAMPLING = 2  # lags for each sample, since a high note's period is only a few samples long
_STEPS_PER_OCTAVE = 96  # the spacing of the pitches that are tried


@dataclass
class NarrowedAutocorrelation(Tracker):
    """Find the lag τ at which the signal, summed with its copies at the lags τ, 2τ, ..., has the most power.

    That power is ``N r(0) + 2 Σ (N - k) r(kτ)`` for ``N`` terms, and its peaks are narrower than those of the
    autocorrelation ``r``. ``shifts`` is the number of copies, ``N - 1``.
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
        """Try periods that are evenly spaced in pitch, and return the frequency of each frame's best.

        The result is NaN where less than the share ``clarity`` of a frame's power recurs after that period.
        """
        window = torch.hamming_window(self.window, device=samples.device)
        correlation = self._autocorrelation(power_spectrum(samples, window, self.hop, 2 * self.window))
        step_count = round(_STEPS_PER_OCTAVE * math.log2(self.highest_hz / self.lowest_hz))
        steps = torch.arange(step_count, device=samples.device)
        periods = _OVERSAMPLING * self.sample_rate / self._hz_at(steps)

        # The first term of the formula and the factor of 2 do not move a peak, and are left out.
        terms = [(self.shifts + 1 - k) * read_between(correlation, k * periods) for k in range(1, self.shifts + 1)]
        narrowed = torch.stack(terms).sum(0)
        best_step = highest_peak(narrowed)
        hz = self._hz_at(refined_peak(narrowed, best_step))
        if not self.clarity:
            return hz
        recurring_power = read_between(correlation, periods) / self._taper(window, periods)
        is_unclear = value_at(recurring_power, best_step) < self.clarity * correlation[..., 0]
        return hz.masked_fill(is_unclear, torch.nan)

    def _hz_at(self, steps: Tensor) -> Tensor:
        """Convert steps of ``1 / _STEPS_PER_OCTAVE`` octave above ``lowest_hz`` to frequencies."""
        return self.lowest_hz * 2 ** (steps / _STEPS_PER_OCTAVE)

    def _autocorrelation(self, power: Tensor) -> Tensor:
        """Turn a power spectrum of ``2 * window`` points into the oversampled autocorrelation at lags from 0 up."""
        lag_count = self.window * _OVERSAMPLING
        return torch.fft.irfft(power, 2 * lag_count)[..., :lag_count]

    def _taper(self, window: Tensor, lags: Tensor) -> Tensor:
        """Compute the factor by which the window alone makes the autocorrelation fall at each of ``lags``."""
        power = torch.fft.rfft(window, 2 * self.window).abs() ** 2
        correlation = torch.fft.irfft(power, 2 * self.window * _OVERSAMPLING)
        return read_between(correlation / correlation[0], lags)
