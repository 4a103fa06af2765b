"""A rough measure of how much music a sound holds, by which to choose among a video's audio tracks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_BLOCKS_BETWEEN_COUNTS = 16  # how often to check whether enough samples have been read


@dataclass(frozen=True)
class _SteadinessRules:
    """The hand-set numbers that tell held partials from gliding ones."""

    frame_seconds: float = 0.128
    hops_a_frame: int = 4
    lag_hops: int = 4  # Each frame is compared with the first that does not overlap it.
    hum_divisor: int = 40  # Frequencies under the sample rate divided by this are left out, with any mains hum.
    peak_exponent: float = 1.5  # The magnitudes are raised to this power, which favours the peaks.
    least_similarity: float = 0.8  # Two spectra with a higher cosine have their partials in the same places.
    quietest: float = 1e-3  # A frame is silent unless the standard deviation of its samples is higher.


_RULES = _SteadinessRules()


def steady_seconds(blocks: Iterable[NDArray], rate: int, most_seconds: float) -> float:
    """Measure for how many seconds a sound holds steady pitches, as music does. In speech the partials glide.

    A frame is steady if it is not silent, and its spectral peaks lie where they did one frame's length earlier.

    Args:
        blocks: The sound's samples, in one channel, a block at a time.
        rate: The sample rate, in hertz.
        most_seconds: How much of the start of the sound to analyse.
    """
    frame_size = round(_RULES.frame_seconds * rate)
    hop = frame_size // _RULES.hops_a_frame
    # Silence in front gives even the shortest sound some frames to compare.
    silence = np.zeros(3 * frame_size, np.float32)
    samples = np.concatenate([silence, *_first_blocks(blocks, most_seconds * rate)])
    samples = samples[: round(most_seconds * rate)]
    frames = sliding_window_view(samples, frame_size)[::hop]

    spectra = _peak_spectra(frames)
    lag = _RULES.lag_hops
    similarities = (spectra[:-lag] * spectra[lag:]).sum(axis=1)
    is_audible = frames[lag:].std(axis=1) > _RULES.quietest
    is_steady = (similarities > _RULES.least_similarity) & is_audible
    return float(is_steady.sum() * hop / rate)


def _first_blocks(blocks: Iterable[NDArray], sample_count: float) -> list[NDArray]:
    """Collect blocks until they hold more than ``sample_count`` samples, or there are no more.

    The samples are counted only now and then, so up to ``_BLOCKS_BETWEEN_COUNTS - 1`` blocks too many are returned.
    """
    kept = []
    for block in blocks:
        kept.append(block)
        if len(kept) % _BLOCKS_BETWEEN_COUNTS == 0 and sum(map(len, kept)) > sample_count:
            break
    return kept


def _peak_spectra(frames: NDArray) -> NDArray:
    """Compute for each frame a vector that shows where its spectral peaks lie.

    Args:
        frames: ``[frames, samples]``, the sound.

    Returns:
        ``[frames, bins]``. Each row has unit length, or is zero in silence, so the dot product of two is their cosine.
    """
    frame_size = frames.shape[1]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(frame_size)))
    lowest_bin = frame_size // _RULES.hum_divisor
    spectra = spectra[:, lowest_bin:] ** _RULES.peak_exponent
    # In the differences between neighbouring bins the peaks count, and the timbre does not.
    spectra = np.diff(spectra, axis=1)
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-12
    return spectra
