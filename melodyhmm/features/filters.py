"""Compute spectra, mel filters and biquads with torchaudio, or with plain torch where that cannot be loaded."""

import math
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

_RING_PERIODS = 6  # after this many periods of its corner frequency, a filter's impulse response is under 1e-11
_BUTTERWORTH_Q = 0.707  # rounded as in torchaudio's default
_MEL_CORNER_HZ = 700.0  # below it the mel scale is about linear, and above it logarithmic


@cache
def torchaudio_functional() -> ModuleType | None:
    """Return ``torchaudio.functional``, or ``None`` if it cannot be loaded. The features are the same either way."""
    try:
        import torchaudio.functional  # slow to import, and an indexed search does not need it
    except (OSError, ImportError, RuntimeError, AttributeError):  # as when it was built for another version of torch
        return None
    return torchaudio.functional


def short_time_spectrum(samples: Tensor, window: Tensor, hop: int, fft_size: int) -> Tensor:
    """Transform ``[..., samples]`` into a complex ``[..., bins, frames]`` spectrum, without padding the ends."""
    if functional := torchaudio_functional():
        return functional.spectrogram(
            samples,
            pad=0,
            window=window,
            n_fft=fft_size,
            hop_length=hop,
            win_length=len(window),
            power=None,
            normalized=False,
            center=False,
        )
    rows = samples.reshape(-1, samples.shape[-1])
    spectrum = torch.stft(rows, fft_size, hop, len(window), window, center=False, return_complex=True)
    return spectrum.reshape(*samples.shape[:-1], *spectrum.shape[1:])


def mel_filters(bins: int, bands: int, rate: int) -> Tensor:
    """Make ``[bins, bands]`` triangular filters, evenly spaced on HTK's mel scale from 0 Hz to half the ``rate``."""
    if functional := torchaudio_functional():
        return functional.melscale_fbanks(bins, 0.0, rate / 2, bands, rate)
    corners = _MEL_CORNER_HZ * torch.linspace(0, math.log1p(rate / 2 / _MEL_CORNER_HZ), bands + 2).expm1()
    frequencies = torch.linspace(0, rate / 2, bins)[:, None]
    rising = (frequencies - corners[:-2]) / (corners[1:-1] - corners[:-2])
    falling = (corners[2:] - frequencies) / (corners[2:] - corners[1:-1])
    return torch.minimum(rising, falling).clamp(min=0)


def biquad(samples: Tensor, rate: int, corner_hz: float, passes_high: bool) -> Tensor:
    """Pass ``[..., samples]`` through a second-order Butterworth filter, either high-pass or low-pass.

    The caller must keep the result within ±1, since torchaudio clips it there.
    """
    functional = torchaudio_functional()
    if functional is None:
        return _biquad_by_fft(samples, rate, corner_hz, passes_high)
    if passes_high:
        return functional.highpass_biquad(samples, rate, corner_hz)
    return functional.lowpass_biquad(samples, rate, corner_hz)


def _biquad_by_fft(samples: Tensor, rate: int, corner_hz: float, passes_high: bool) -> Tensor:
    """Apply ``biquad``'s filter as a product of spectra, with enough padding that its ringing does not wrap round."""
    length = samples.shape[-1]
    ring_samples = math.ceil(_RING_PERIODS * rate / corner_hz)
    fft_size = 1 << (length + ring_samples).bit_length()
    # This is the analogue filter's response H(s), at the frequencies that the bilinear transform gives.
    half_angles = torch.arange(fft_size // 2 + 1, dtype=torch.float64, device=samples.device) * (math.pi / fft_size)
    s = 1j * half_angles.tan() / math.tan(math.pi * corner_hz / rate)
    numerator = s**2 if passes_high else 1
    response = numerator / (s**2 + s / _BUTTERWORTH_Q + 1)
    filtered = torch.fft.irfft(torch.fft.rfft(samples, fft_size) * response, fft_size)
    return filtered[..., :length].to(samples.dtype)
