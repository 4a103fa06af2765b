"""Provide the steps that the trackers which look for a waveform's period share."""

import math

import torch
from torch import Tensor

from melodyhmm.features.bands import power_spectrum
from melodyhmm.features.filters import biquad


def band_passed(samples: Tensor, rate: int, low_hz: float | None, high_hz: float) -> Tensor:
    """Filter ``[..., samples]`` by a second-order Butterworth filter at each edge of a band.

    If ``low_hz`` is ``None``, the band has no lower edge.
    """
    # torchaudio's biquads clip at ±1, so the signal passes through them at a low level.
    scale = 4 * samples.abs().amax(-1, keepdim=True) + 1e-20
    filtered = samples / scale
    if low_hz is not None:
        filtered = biquad(filtered, rate, low_hz, passes_high=True)
    filtered = biquad(filtered, rate, high_hz, passes_high=False)
    return filtered * scale


def padded_power(samples: Tensor, window: Tensor, hop: int) -> Tensor:
    """Compute the ``[..., frames, bins]`` power spectrum from which an autocorrelation is taken.

    Frames are padded with enough zeros that the autocorrelation does not wrap round at lags of up to half a window.
    """
    fft_size = 2 ** math.ceil(math.log2(1.5 * len(window)))
    return power_spectrum(samples, window.to(samples.device), hop, fft_size)


def read_between(curve: Tensor, positions: Tensor) -> Tensor:
    """Read the last axis at fractional ``positions``, by linear interpolation. Beyond its end, the last value holds."""
    below = positions.floor().long().clamp(max=curve.shape[-1] - 2)
    fractions = (positions - below).clamp(max=1)
    return torch.lerp(curve[..., below], curve[..., below + 1], fractions)
