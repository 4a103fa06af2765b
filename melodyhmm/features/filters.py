"""What the front end takes from torchaudio, and what stands in where that cannot be loaded."""

import math
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

_RING_PERIODS = 6  # of the corner frequency, after which a filter's response is under 1e-11


@cache
def torchaudio_functional() -> ModuleType | None:
    """Give ``torchaudio.functional``, or ``None`` if it cannot be loaded. The features are the same either way."""
    try:
        import torchaudio.functional  # slow to import, and an indexed search does not need it
    except (OSError, ImportError, RuntimeError, AttributeError):  # it was built for another torch
        return None
    return torchaudio.functional


def short_time_spectrum(samples: Tensor, window: Tensor, hop: int, fft_size: int) -> Tensor:
    """``[..., samples]`` to complex ``[..., bins, frames]``, with no padding."""
    if functional := torchaudio_functional():
        return functional.spectrogram(
            samples, 0, window, fft_size, hop, len(window), None, normalized=False, center=False
        )
    spectrum = torch.stft(
        samples.reshape(-1, samples.shape[-1]), fft_size, hop, len(window), window, False, return_complex=True
    )
    return spectrum.reshape(*samples.shape[:-1], *spectrum.shape[1:])


def biquad(samples: Tensor, rate: int, corner_hz: float, passes_high: bool) -> Tensor:
    """A second-order Butterworth filter. The result must stay within ±1."""
    if functional := torchaudio_functional():
        return (functional.highpass_biquad if passes_high else functional.lowpass_biquad)(samples, rate, corner_hz)
    size = 1 << (samples.shape[-1] + math.ceil(_RING_PERIODS * rate / corner_hz)).bit_length()
    # The analogue filter's response, at the frequencies that the bilinear transform gives.
    halves = torch.arange(size // 2 + 1, dtype=torch.float64, device=samples.device) * (math.pi / size)
    s = 1j * halves.tan() / math.tan(math.pi * corner_hz / rate)
    response = (s**2 if passes_high else 1) / (s**2 + s / 0.707 + 1)
    return torch.fft.irfft(torch.fft.rfft(samples, size) * response, size)[..., : samples.shape[-1]].to(samples.dtype)
