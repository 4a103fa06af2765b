"""Pitch trackers that look for the period of the waveform."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.frontend.analyser import Tracker, highest_peak, refined_peak
from melodyhmm.frontend.bands import power_spectrum


def _filtered(samples: Tensor, rate: int, low_hz: float | None, high_hz: float) -> Tensor:
    """Second-order Butterworth filters at each edge of the band."""
    from torchaudio.functional import highpass_biquad, lowpass_biquad

    # torchaudio's biquads clip at ±1, so the signal passes through them at a low level.
    scale = 4 * samples.abs().amax(-1, keepdim=True) + 1e-20
    samples = samples / scale if low_hz is None else highpass_biquad(samples / scale, rate, low_hz)
    return lowpass_biquad(samples, rate, high_hz) * scale


def _power(samples: Tensor, window: Tensor, hop: int) -> Tensor:
    """With enough zero padding that the autocorrelation does not wrap round."""
    return power_spectrum(samples, window.to(samples.device), hop, 2 ** math.ceil(math.log2(1.5 * len(window))))


def _read_between(curve: Tensor, positions: Tensor) -> Tensor:
    """Linear interpolation on the last axis."""
    below = positions.floor().long().clamp(max=curve.shape[-1] - 2)
    return torch.lerp(curve[..., below], curve[..., below + 1], (positions - below).clamp(max=1))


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
        low = _filtered(samples, self.sample_rate, self.low_hz, self.crossover_hz)
        high = _filtered(samples, self.sample_rate, self.crossover_hz, self.high_hz)
        envelope = _filtered(high.relu(), self.sample_rate, self.low_hz, self.crossover_hz)
        window = torch.hamming_window(round(self.window_seconds * self.sample_rate))
        compressed = sum(_power(channel, window, self.hop) ** (self.compression / 2) for channel in (low, envelope))
        summary = torch.fft.irfft(compressed)[..., : round(self.sample_rate / self.lowest_hz) + 2]
        lags = torch.arange(summary.shape[-1], device=samples.device)
        # The lobe at lag zero is no pitch, and once stretched it would cancel the peaks of high notes.
        clipped = summary.relu() * ((summary <= 0).cumsum(-1) > 0)
        enhanced = clipped
        for factor in range(2, self.stretches + 1):
            enhanced = (enhanced - _read_between(clipped, lags / factor)).relu()
        return self.sample_rate / refined_peak(summary, highest_peak(enhanced, int(self.sample_rate / self.highest_hz)))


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
        terms = [(self.shifts + 1 - k) * _read_between(correlation, k * periods) for k in range(1, self.shifts + 1)]
        narrowed = torch.stack(terms).sum(0)
        return self.lowest_hz * 2 ** (refined_peak(narrowed, highest_peak(narrowed)) / per_octave)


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
        low = _filtered(samples, self.sample_rate, None, self.low_pass_hz)
        correlation = torch.fft.irfft(_power(low, torch.ones(round(self.window_seconds * self.sample_rate)), self.hop))
        lag = highest_peak(correlation, int(self.sample_rate / self.highest_hz), int(self.sample_rate / self.lowest_hz))
        energy = correlation[..., 0]
        voiced = energy > self.voiced_share * energy.mean(-1, keepdim=True)
        return (self.sample_rate / refined_peak(correlation, lag)).masked_fill(~voiced, torch.nan)
