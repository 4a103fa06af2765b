"""Define the pitch axis and the frame rate of salience, and compute the spectra from which it is made.

*Salience* says how strongly each pitch is heard in each frame. Its pitch axis is cut into *bands*, each half a semitone
wide. Pitches are MIDI numbers (69 is 440 Hz, one unit a semitone).
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.filters import short_time_spectrum

# Stored features and the networks' weights depend on all of these.
SAMPLE_RATE = 16_000
HOP = 320  # samples from one frame to the next
FRAME_SECONDS = HOP / SAMPLE_RATE
LOWEST_PITCH = 33.0  # 55 Hz
BANDS_PER_SEMITONE = 2
BANDS_PER_OCTAVE = 12 * BANDS_PER_SEMITONE
BANDS = 6 * BANDS_PER_OCTAVE
WIDE_BANDS = BANDS + BANDS_PER_OCTAVE  # the axis with one more octave below, for basses
LOWEST_WIDE_PITCH = LOWEST_PITCH - 12
FULL_SALIENCE = 63  # six bits, so that long sums fit in sixteen

WINDOW = 1024  # samples
FFT_SIZE = 2048
# The log spectrum starts below the lowest pitch, for subharmonics, and ends just under the Nyquist frequency.
BANDS_BELOW = 38
SPECTRUM_BANDS = BANDS_BELOW + 172
FINE_BANDS = BANDS_BELOW + 120  # up to 1.7 kHz
_DECIMATION = 4  # the fine spectrum needs only low frequencies, and so only one sample in so many

_CACHED_SAMPLES = 1 << 18  # the CPU transforms this many at a time, so that they stay in its cache
_FILTER_GROUP_STARTS = (112, 144, 168, 184, 198)  # the bands at which a new group of filters begins


def pitch_to_hz(pitch: Tensor) -> Tensor:
    """Convert MIDI numbers to frequencies."""
    return 440.0 * torch.exp2((pitch - 69.0) / 12)


def band_pitches(device: torch.device | None = None) -> Tensor:
    """Return the pitch at the centre of each band, as ``[BANDS]`` MIDI numbers."""
    return LOWEST_PITCH + torch.arange(BANDS, device=device) / BANDS_PER_SEMITONE


def power_spectrum(samples: Tensor, window: Tensor, hop: int, fft_size: int) -> Tensor:
    """Compute the power spectrum of frames that are centred on multiples of ``hop``, with silence beyond the ends.

    Args:
        samples: ``[..., samples]``.
        window: The weights of a frame's samples, of which there are at most ``fft_size``.
        hop: Samples from one frame to the next.
        fft_size: The length to which a frame is padded with zeros.

    Returns:
        ``[..., frames, fft_size // 2 + 1]`` squared magnitudes.
    """
    padded = F.pad(samples, (fft_size // 2, fft_size // 2))
    is_on_cpu = samples.device.type == "cpu"
    frames_at_once = math.ceil(_CACHED_SAMPLES / fft_size) if is_on_cpu else padded.shape[-1]
    block_length = (frames_at_once - 1) * hop + fft_size
    powers = []
    for first in range(0, padded.shape[-1] - fft_size + 1, frames_at_once * hop):
        spectrum = short_time_spectrum(padded[..., first : first + block_length], window, hop, fft_size)
        squares = torch.view_as_real(spectrum.transpose(-1, -2)).square_()
        powers.append(squares[..., 0] + squares[..., 1])
    return torch.cat(powers, -2)


def log_spectrum(samples: Tensor) -> Tensor:
    """Compute the power in half-semitone bands. The frequency axis is logarithmic, and the power is not.

    ``samples`` is ``[..., samples]`` at ``SAMPLE_RATE``, and the result is ``[..., frames, SPECTRUM_BANDS]``.
    """
    window = torch.hann_window(WINDOW, device=samples.device)
    power = power_spectrum(samples, window, HOP, FFT_SIZE)
    return _sum_into_bands(power, SAMPLE_RATE, SPECTRUM_BANDS)


def fine_spectrum(samples: Tensor) -> Tensor:
    """Compute the first ``FINE_BANDS`` of ``log_spectrum`` with a window twice as long.

    That separates low notes and close ones. The result is ``[..., frames, FINE_BANDS]``.
    """
    window = torch.hann_window(2 * WINDOW // _DECIMATION, device=samples.device)
    power = power_spectrum(_decimate(samples), window, HOP // _DECIMATION, 2 * len(window))
    frames = samples.shape[-1] // HOP + 1  # the padding in `_decimate` may have added one
    return _sum_into_bands(power[..., :frames, :], SAMPLE_RATE // _DECIMATION, FINE_BANDS)


def _decimate(samples: Tensor) -> Tensor:
    """Low-pass ``[..., samples]`` with a windowed sinc, and keep one sample in ``_DECIMATION``.

    The signal is cut into blocks that are all multiplied by one matrix, which is far quicker than a strided
    convolution. The last block is filled up with silence.
    """
    reach = 4 * _DECIMATION  # samples that the filter spans to either side
    block_length = 16 * _DECIMATION
    input_times = torch.arange(-reach, block_length + reach, device=samples.device)
    output_times = torch.arange(0, block_length, _DECIMATION, device=samples.device)
    lags = (input_times[:, None] - output_times).clamp(-reach, reach)
    hann_window = torch.cos(lags * (math.pi / 2 / reach)) ** 2
    taps = torch.sinc(lags / _DECIMATION) * hann_window
    filling = -samples.shape[-1] % block_length
    blocks = F.pad(samples, (reach, reach + filling)).unfold(-1, len(input_times), block_length)
    return (blocks @ taps).flatten(-2)


def _sum_into_bands(power: Tensor, rate: int, band_count: int) -> Tensor:
    """Turn ``[..., bins]`` power into ``[..., band_count]``, by a triangular filter for each band."""
    fft_size = 2 * (power.shape[-1] - 1)
    groups = _triangular_filters(rate, fft_size, band_count)
    return torch.cat([power[..., bins] @ filters.to(power.device) for bins, filters in groups], -1)


@cache
def _triangular_filters(rate: int, fft_size: int, band_count: int) -> list[tuple[slice, Tensor]]:
    """Build a triangular filter for each band, to apply to an FFT of ``fft_size`` points at ``rate`` samples a second.

    Neighbouring bands are grouped. A group covers only a few of the FFT's bins, whereas most of one big matrix would be
    zeros.

    Returns:
        For each group, from the lowest, the slice of the bins that it reads and its ``[bins, bands]`` weights.
    """
    bin_hz = rate / fft_size
    frequencies = torch.arange(fft_size // 2 + 1)[:, None] * bin_hz
    centres = pitch_to_hz(LOWEST_PITCH + (torch.arange(band_count) - BANDS_BELOW) / BANDS_PER_SEMITONE)
    # A triangle reaches about as far as the next band's centre: `f * ln 2 / BANDS_PER_OCTAVE` Hz at the frequency f.
    # Where bands are narrower than bins, the triangle interpolates between two bins.
    widths = (centres * math.log(2) / BANDS_PER_OCTAVE).clamp(min=bin_hz)
    filters = (1 - (frequencies - centres).abs() / widths).clamp(min=0)
    group_starts = [band for band in _FILTER_GROUP_STARTS if band < band_count]
    groups = []
    for group in filters.tensor_split(group_starts, 1):
        used_bins = group.sum(1).nonzero()
        bins = slice(int(used_bins[0]), int(used_bins[-1]) + 1)
        groups.append((bins, group[bins].contiguous()))
    return groups
