"""A rough measure of how much music a sound holds, by which to choose among a video's audio tracks."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_FRAME_SECONDS, _LAG, _ALIKE, _QUIETEST = 0.128, 4, 0.8, 1e-3  # the lag is in quarters of a frame


def steady_seconds(blocks: Iterable[NDArray], rate: int, most_seconds: float) -> float:
    """For how long, in its first ``most_seconds``, the partials stay where they are. In talk they glide."""
    kept, size = list[NDArray](), round(_FRAME_SECONDS * rate)
    for block in blocks:
        kept.append(block)
        if len(kept) % 16 == 0 and sum(map(len, kept)) > most_seconds * rate:
            break
    samples = np.concatenate([np.zeros(3 * size, np.float32), *kept])[: round(most_seconds * rate)]
    frames = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 4]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(size)))[:, size // 40 :] ** 1.5  # without mains hum
    spectra = np.diff(spectra, axis=1)  # peaks count, and the timbre does not
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-12
    is_steady = ((spectra[:-_LAG] * spectra[_LAG:]).sum(1) > _ALIKE) & (frames[_LAG:].std(1) > _QUIETEST)
    return float(is_steady.sum() * (size // 4) / rate)
