"""A whole recording's loudness, from the index. It is there before any of the sound has been decoded."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.analyser import SILENT_AMPLITUDE
from melodyhmm.features.parts import AudioPart, Part

_LOUD_PERCENTILE = 90  # a higher one would leave a bird's soft syllables too faint beside its few loud ones
_LOUDEST_PERCENTILE = 99.5  # above it lie only clicks and coughs
_LOUDEST_OVER_LOUD = 8  # so a recording that is nearly all silence is not drawn by its noise
_OVERVIEW_HEADROOM = 1.5
_OF_A_NOTE = 0.3  # about the root mean square of a synthesised note
_QUIETEST_LOUD = 1e-4  # so that silence is not drawn at full strength


def amplitudes(part: Part) -> NDArray:
    """Return the root mean square of each frame. Of written notes, it says only whether one sounds."""
    if not isinstance(part, AudioPart):
        return np.where(np.isnan(part.pitch(0, part.frames())), 0, _OF_A_NOTE)
    half_decibels = np.arange(256)
    return (SILENT_AMPLITUDE * 10 ** (half_decibels / 40)).astype(np.float32)[part.store.read("loudness")]


def loud_level(frames: NDArray) -> float:
    """Estimate the amplitude of the loud passages among ``[frames]`` amplitudes."""
    loud, loudest = np.percentile(frames, (_LOUD_PERCENTILE, _LOUDEST_PERCENTILE)).tolist()
    return max(loud, loudest / _LOUDEST_OVER_LOUD, _QUIETEST_LOUD)


def overview(frames: NDArray, points: int) -> NDArray:
    """Reduce ``[frames]`` amplitudes to ``[points]`` from 0 to 1, each of which is the mean of an equal stretch."""
    firsts = np.arange(points) * len(frames) // points
    counts = np.diff(firsts, append=len(frames)).clip(min=1)
    means = np.add.reduceat(frames, firsts) / counts
    return (means / (_OVERVIEW_HEADROOM * loud_level(means))).clip(max=1)
