"""What the trackers that look for the waveform's period share."""

import math

import torch
from torch import Tensor

from melodyhmm.features.bands import power_spectrum
from melodyhmm.features.filters import biquad


def band_passed(samples: Tensor, rate: int, low_hz: float | None, high_hz: float) -> Tensor:
    """Second-order Butterworth filters at each edge of the band."""
    # torchaudio's biquads clip at ±1, so the signal passes through them at a low level.
    scale = 4 * samples.abs().amax(-1, keepdim=True) + 1e-20
    samples = samples / scale if low_hz is None else biquad(samples / scale, rate, low_hz, passes_high=True)
    return biquad(samples, rate, high_hz, passes_high=False) * scale


def padded_power(samples: Tensor, window: Tensor, hop: int) -> Tensor:
    """With enough zero padding that the autocorrelation does not wrap round."""
    return power_spectrum(samples, window.to(samples.device), hop, 2 ** math.ceil(math.log2(1.5 * len(window))))


def read_between(curve: Tensor, positions: Tensor) -> Tensor:
    """Linear interpolation on the last axis."""
    below = positions.floor().long().clamp(max=curve.shape[-1] - 2)
    return torch.lerp(curve[..., below], curve[..., below + 1], (positions - below).clamp(max=1))
