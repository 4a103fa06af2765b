"""Taking a delay effect out of a recorded query. An echo leaves peaks in the cepstrum, at multiples of its delay."""

import numpy as np
from numpy.typing import NDArray

_DELAYS = (0.06, 1.0)  # seconds
_LEAST_GAIN, _LEAST_CONTRAST = 0.15, 12.0  # of an echo; and of its peak, over the usual size of the cepstrum there
_LONGEST_SECONDS, _REPEATS, _BANDS = 60.0, 8, 256


def without_echo(samples: NDArray, rate: int) -> NDArray | None:
    """``None`` if there is none."""
    first, last = (round(seconds * rate) for seconds in _DELAYS)
    if not 2 * last < len(samples) <= _LONGEST_SECONDS * rate or not samples.any():
        return None
    size = 1 << (len(samples) + 2 * last).bit_length()
    spectrum = np.fft.rfft(samples, size)
    cepstrum = np.fft.irfft(np.log(np.abs(spectrum) + 1e-9 * np.abs(spectrum).max() + 1e-30))
    delay = first + int(np.abs(cepstrum[first:last]).argmax())
    # A lossy codec keeps the phase of the strong partials alone, so the gain is measured on those.
    if abs(cepstrum[delay]) < _LEAST_CONTRAST * np.std(cepstrum[delay - first // 2 : delay + first // 2]):
        return None
    lags = delay * np.arange(1, min(_REPEATS, size // 2 // delay - 1) + 1)
    bins = np.arange(len(spectrum))
    blocks = np.abs(spectrum[:-1]).reshape(_BANDS, -1).mean(1)
    weights = np.sqrt(np.interp(bins, (np.arange(_BANDS) + 0.5) * len(bins) / _BANDS, blocks))
    levels = np.log(np.abs(spectrum) + 1e-3 * weights**2 + 1e-30) - np.log(weights**2 + 1e-30)
    levels -= np.average(levels, weights=weights)
    peaks = np.zeros(size)
    peaks[lags] = 2 * np.fft.irfft(levels * weights)[lags] / weights.mean()
    if abs(peaks[delay]) < _LEAST_GAIN:
        return None
    return np.fft.irfft(spectrum / np.exp(np.fft.rfft(peaks)))[: len(samples)].astype(np.float32)
