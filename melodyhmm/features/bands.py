"""The pitch axis and the frame rate of salience, and the spectrum from which it is computed.

Pitches are MIDI numbers (69 is 440 Hz, one unit a semitone). A band is half a semitone wide.
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.filters import short_time_spectrum

SAMPLE_RATE = 16_000
HOP = 320
FRAME_SECONDS = HOP / SAMPLE_RATE
LOWEST_PITCH = 33.0  # 55 Hz
BANDS_PER_SEMITONE = 2
BANDS_PER_OCTAVE = 12 * BANDS_PER_SEMITONE
BANDS = 6 * BANDS_PER_OCTAVE
WIDE_BANDS = BANDS + BANDS_PER_OCTAVE  # the axis with one more octave below, for basses
LOWEST_WIDE_PITCH = LOWEST_PITCH - 12
FULL_SALIENCE = 63  # six bits, so that long sums fit in sixteen

WINDOW = 1024
FFT_SIZE = 2048
# The log spectrum starts below the lowest pitch, for subharmonics, and ends just under the Nyquist frequency.
BANDS_BELOW = 38
SPECTRUM_BANDS = BANDS_BELOW + 172
FINE_BANDS = BANDS_BELOW + 120  # up to 1.7 kHz
_DECIMATION = 4
_CACHED_SAMPLES = 1 << 18  # the CPU transforms this many at a time, so that they stay in its cache


def pitch_to_hz(pitch: Tensor) -> Tensor:
    return 440.0 * torch.exp2((pitch - 69.0) / 12)


def band_pitches(device: torch.device | None = None) -> Tensor:
    """The pitch at the centre of each band, ``[BANDS]``."""
    return LOWEST_PITCH + torch.arange(BANDS, device=device) / BANDS_PER_SEMITONE


def power_spectrum(samples: Tensor, window: Tensor, hop: int, fft_size: int) -> Tensor:
    """Power of frames centred on multiples of ``hop``: ``[..., samples]`` to ``[..., frames, fft_size // 2 + 1]``."""
    padded, blocks = F.pad(samples, (fft_size // 2, fft_size // 2)), []
    step = hop * -(-_CACHED_SAMPLES // fft_size) if samples.device.type == "cpu" else hop * padded.shape[-1]
    for first in range(0, padded.shape[-1] - fft_size + 1, step):
        block = padded[..., first : first + step - hop + fft_size]
        spectrum = short_time_spectrum(block, window, hop, fft_size)
        squares = torch.view_as_real(spectrum.transpose(-1, -2)).square_()
        blocks.append(squares[..., 0] + squares[..., 1])
    return torch.cat(blocks, -2)


def log_spectrum(samples: Tensor) -> Tensor:
    """Power in half-semitone bands: ``[..., samples]`` at ``SAMPLE_RATE`` to ``[..., frames, SPECTRUM_BANDS]``."""
    power = power_spectrum(samples, torch.hann_window(WINDOW, device=samples.device), HOP, FFT_SIZE)
    return _in_bands(power, SAMPLE_RATE, SPECTRUM_BANDS)


def fine_spectrum(samples: Tensor) -> Tensor:
    """The first ``FINE_BANDS`` of ``log_spectrum`` through a window twice as long, which parts low and close notes."""
    rate, window = SAMPLE_RATE // _DECIMATION, torch.hann_window(2 * WINDOW // _DECIMATION, device=samples.device)
    power = power_spectrum(_decimated(samples), window, HOP // _DECIMATION, len(window) * 2)
    return _in_bands(power[..., : samples.shape[-1] // HOP + 1, :], rate, FINE_BANDS)


def _decimated(samples: Tensor) -> Tensor:
    """Every fourth sample, low-passed. As one product of blocks it is far quicker than a strided convolution."""
    reach, block = 4 * _DECIMATION, 16 * _DECIMATION
    lags = torch.arange(-reach, block + reach, device=samples.device)[:, None]
    lags = (lags - torch.arange(0, block, _DECIMATION, device=samples.device)).clamp(-reach, reach)
    taps = torch.sinc(lags / _DECIMATION) * torch.cos(lags * (math.pi / 2 / reach)) ** 2
    blocks = F.pad(samples, (reach, reach + -samples.shape[-1] % block)).unfold(-1, len(taps), block)
    return (blocks @ taps).flatten(-2)


def _in_bands(power: Tensor, rate: int, count: int) -> Tensor:
    # Each group of filters covers a short run of bins, so most of one big product would be zeros.
    groups = _triangular_filters(rate, 2 * power.shape[-1] - 2, count)
    return torch.cat([power[..., bins] @ filters.to(power.device) for bins, filters in groups], -1)


@cache
def _triangular_filters(rate: int, fft_size: int, count: int) -> list[tuple[slice, Tensor]]:
    bin_hz = rate / fft_size
    centres = pitch_to_hz(LOWEST_PITCH + (torch.arange(count) - BANDS_BELOW) / BANDS_PER_SEMITONE)
    # Where bands are narrower than bins, the triangle interpolates between two bins.
    widths = (centres * math.log(2) / BANDS_PER_OCTAVE).clamp(min=bin_hz)
    bins = torch.arange(fft_size // 2 + 1)[:, None] * bin_hz
    cuts = [cut for cut in (112, 144, 168, 184, 198) if cut < count]
    groups = (1 - (bins - centres).abs() / widths).clamp(min=0).tensor_split(cuts, 1)
    spans = [slice(int(used[0]), int(used[-1]) + 1) for used in (group.sum(1).nonzero() for group in groups)]
    return [(span, group[span].contiguous()) for span, group in zip(spans, groups, strict=True)]
