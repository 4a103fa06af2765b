"""Take a delay effect out of a recorded query.

An echo multiplies the spectrum by a ripple, which leaves peaks in the cepstrum at multiples of its delay. Those peaks
give the ripple, and dividing by it undoes the echo.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class _EchoSettings:
    """The hand-set numbers by which an echo is found and measured."""

    shortest_delay: float = 0.06  # seconds
    longest_delay: float = 1.0  # seconds
    longest_recording: float = 60.0  # seconds; the whole of it goes into one transform
    least_contrast: float = 12.0  # the echo's peak must be so many standard deviations of the cepstrum around it
    least_gain: float = 0.15  # an echo that is weaker than this share of the direct sound is left in
    most_repeats: int = 8  # multiples of the delay at which the cepstrum is read
    envelope_bands: int = 256  # the spectrum's envelope is measured in so many bands of equal width
    envelope_floor: float = 1e-3  # the share of the envelope below which a dip in the spectrum counts no deeper


_SETTINGS = _EchoSettings()


def without_echo(samples: NDArray, rate: int) -> NDArray | None:
    """Return the samples with their echo taken out, or ``None`` if no echo is found.

    None is looked for in a recording that is silent, very short or very long.
    """
    shortest = round(_SETTINGS.shortest_delay * rate)
    longest = round(_SETTINGS.longest_delay * rate)
    if not 2 * longest < len(samples) <= _SETTINGS.longest_recording * rate or not samples.any():
        return None
    fft_size = 1 << (len(samples) + 2 * longest).bit_length()
    spectrum = np.fft.rfft(samples, fft_size)
    magnitudes = np.abs(spectrum)
    delay = _find_delay(magnitudes, shortest, longest)
    if delay is None:
        return None
    echo_cepstrum = _echo_cepstrum(magnitudes, delay)
    if abs(echo_cepstrum[delay]) < _SETTINGS.least_gain:
        return None
    echo_response = np.exp(np.fft.rfft(echo_cepstrum))
    return np.fft.irfft(spectrum / echo_response)[: len(samples)].astype(np.float32)


def _find_delay(magnitudes: NDArray, shortest: int, longest: int) -> int | None:
    """Find the echo's delay in samples: the lag of the cepstrum's greatest peak between ``shortest`` and ``longest``.

    ``magnitudes`` is the spectrum of the whole recording. The result is ``None`` if the peak does not stand out.
    """
    cepstrum = np.fft.irfft(np.log(magnitudes + 1e-9 * magnitudes.max() + 1e-30))
    delay = shortest + int(np.abs(cepstrum[shortest:longest]).argmax())
    surroundings = cepstrum[delay - shortest // 2 : delay + shortest // 2]
    if abs(cepstrum[delay]) < _SETTINGS.least_contrast * np.std(surroundings):
        return None
    return delay


def _echo_cepstrum(magnitudes: NDArray, delay: int) -> NDArray:
    """Estimate the complex cepstrum of the echo alone, which has a peak at each multiple of the delay.

    The first peak is the gain of the echo. A lossy codec keeps the phase of the strong partials alone, so the estimate
    gives those the most weight.
    """
    weights = np.sqrt(_envelope(magnitudes))
    envelope = weights**2
    # The ripple is the log of the spectrum over its envelope, with a floor under its dips.
    ripple = np.log(magnitudes + _SETTINGS.envelope_floor * envelope + 1e-30) - np.log(envelope + 1e-30)
    ripple -= np.average(ripple, weights=weights)

    fft_size = 2 * (len(magnitudes) - 1)
    repeats = min(_SETTINGS.most_repeats, fft_size // 2 // delay - 1)
    lags = delay * np.arange(1, repeats + 1)
    cepstrum = np.zeros(fft_size)
    # The cepstrum of magnitudes has half of each peak at the negative lag, hence the factor of 2.
    cepstrum[lags] = 2 * np.fft.irfft(ripple * weights)[lags] / weights.mean()
    return cepstrum


def _envelope(magnitudes: NDArray) -> NDArray:
    """Smooth a spectrum, by interpolating between the means of wide bands."""
    band_count = _SETTINGS.envelope_bands
    means = magnitudes[:-1].reshape(band_count, -1).mean(1)
    centres = (np.arange(band_count) + 0.5) * len(magnitudes) / band_count
    return np.interp(np.arange(len(magnitudes)), centres, means)
