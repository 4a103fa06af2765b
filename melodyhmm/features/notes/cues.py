"""Read the *cues* from which notes are heard: a table with a row for each frame of 20 ms.

Its columns are the pitch curve, the loudness, the strength of the tracker's onsets, and a mel spectrum. Only the pitch
is needed. A cue that a recording lacks is NaN throughout: a pitch track has no loudness, and an index no spectrum.

A transcriber's weights depend on every number here, so a change needs a new format version.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features import bands
from melodyhmm.features.analyser import FeatureStore
from melodyhmm.features.filters import mel_filters
from melodyhmm.features.salience import CHROMA_FRAMES

# These are the columns.
PITCH = 0  # a MIDI number, or NaN in a frame that has none
LOUDNESS = 1  # decibels above silence
OWN_ONSET = 2  # the probability that a note begins on the pitch that is about to be heard
ANY_ONSET = 3  # the same for the likeliest pitch of all
MEL_BANDS = 48
SPECTRUM = slice(4, 4 + MEL_BANDS)  # decibels above silence
COLUMNS = SPECTRUM.stop

_WINDOW = 512  # samples, which is short enough to show a consonant
_SILENT_POWER = 1e-7
_ONSET_LEAD = 2  # the frames by which an onset comes before its pitch is steady


def tracked_cues(
    store: FeatureStore, step: float, first: int, last: int, dynamics: bool = True, curve: NDArray | None = None
) -> NDArray:
    """Read the cues that a tracker has stored, which are all but the spectrum.

    Args:
        store: The tracker's features.
        step: The seconds from one of the tracker's frames to the next.
        first, last: The range of frames to read, of 20 ms each. Frames beyond the recording's end are silent.
        dynamics: Whether the loudness and the onsets are real. A pitch track's are of a tone that stood in for it.
        curve: A whole pitch curve to take in place of the stored one.

    Returns:
        ``[last - first, COLUMNS]`` cues.
    """
    cues = np.full((last - first, COLUMNS), np.nan, np.float32)
    nearest = np.round(np.arange(first, last) * bands.FRAME_SECONDS / step).astype(int)
    rows = (nearest[0], nearest[-1] + 1)
    pitch = store.read("pitch", *rows) if curve is None else curve[slice(*rows)]
    cues[:, PITCH] = _picked(pitch, nearest, beyond=math.nan)
    if dynamics and store.has("loudness"):
        cues[:, LOUDNESS] = _picked(store.read("loudness", *rows), nearest, beyond=0.0) / 2  # from half decibels
    if dynamics and store.has("onsets"):
        pooled = nearest // CHROMA_FRAMES
        onsets = _picked(store.read("onsets", pooled[0], pooled[-1] + 1), pooled, beyond=0.0) / 255
        cues[:, OWN_ONSET] = _onsets_at_pitch(onsets, cues[:, PITCH])
        cues[:, ANY_ONSET] = onsets.max(1)
    return cues


def _picked(stored: NDArray, rows: NDArray, beyond: float) -> NDArray:
    """Pick ascending ``rows``, as floats, from an array that was read from the first of them on.

    Rows after its end have the value ``beyond``.
    """
    filling = np.full((1, *stored.shape[1:]), beyond, np.float32)
    return np.concatenate((stored, filling)).take(rows - rows[0], axis=0, mode="clip")


def _onsets_at_pitch(onsets: NDArray, pitch: NDArray) -> NDArray:
    """Pick from ``[frames, semitones]`` onsets the stronger of the two semitones around each frame's coming pitch."""
    coming = np.r_[pitch[_ONSET_LEAD:], np.full(_ONSET_LEAD, np.nan)][: len(pitch)]
    below = np.nan_to_num(coming - bands.LOWEST_WIDE_PITCH).astype(int).clip(0, onsets.shape[1] - 2)
    frames = np.arange(len(pitch))
    stronger = np.maximum(onsets[frames, below], onsets[frames, below + 1])
    return np.where(np.isnan(coming), 0.0, stronger)


def mel_spectrum(samples: NDArray, frames: int) -> NDArray:
    """Compute the ``SPECTRUM`` columns of so many frames, of which the first is centred on the first sample.

    ``samples`` are at ``bands.SAMPLE_RATE``, and are followed by silence if they are too few.
    """
    padded = np.zeros(max(1, (frames - 1) * bands.HOP), np.float32)
    padded[: len(samples)] = samples[: len(padded)]
    power = bands.power_spectrum(torch.from_numpy(padded), torch.hann_window(_WINDOW), bands.HOP, _WINDOW)
    return (10 * torch.log10(1 + power @ _filter_bank() / _SILENT_POWER)).numpy()


@cache
def _filter_bank() -> Tensor:
    return mel_filters(_WINDOW // 2 + 1, MEL_BANDS, bands.SAMPLE_RATE)
