"""A recording's pitch as a *curve* in any key: ``[4, frames]`` rows of pitch, voicing, loudness and onsets."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.learning import pinned

PITCH, VOICED, LOUDNESS, ONSETS = range(4)
_BIN_WIDTH = 1.5  # semitones, from a soft bin's centre to its edge


def raw_rows(part: Part, start: float, end: float, dynamics: bool = True) -> NDArray:
    """Read what the tracker heard between two times.

    Returns:
        ``[3, frames]`` at the part's step: the pitch as MIDI numbers, the loudness in half decibels, and onsets from 0
        to 1. What is unknown is NaN, as the last two are without ``dynamics``.
    """
    first = max(0, round(start / part.frame_seconds))
    last = max(0, round(end / part.frame_seconds)) + 1
    pitch = part.pitch(first, last)
    rows = np.full((3, len(pitch)), np.nan, np.float32)
    rows[0] = pitch
    if dynamics and isinstance(part, AudioPart):
        rows[1] = part.store.read("loudness", first, last)
        if part.store.has("onsets"):
            strongest = part.store.read("onsets", first // CHROMA_FRAMES, last // CHROMA_FRAMES + 1).max(1)
            by_frame = strongest.repeat(CHROMA_FRAMES)[first % CHROMA_FRAMES :]
            rows[2] = by_frame[: len(pitch)] / 255
    return rows


def curve_of(rows: NDArray, reach: int) -> Tensor:
    """Make a curve of ``raw_rows``, whose pitch and loudness count from their means within ``reach`` frames.

    Slips of an octave are folded back, and gaps in the pitch are bridged.
    """
    pitch, loudness, onsets = np.nan_to_num(rows).astype(float)
    voiced = ~np.isnan(rows[0])
    voiced &= loudness > _running_mean(loudness, voiced, reach) - pinned.CURVE_QUIETEST

    folded = pitch
    for _ in range(2):  # the slips themselves pull the first mean off
        leap = pitch - _running_mean(folded, voiced, reach)
        is_slip = np.abs(leap) > pinned.CURVE_WIDEST
        folded = pitch - 12 * np.round(leap / 12) * is_slip
    relative = folded - _running_mean(folded, voiced, reach)
    frames = np.arange(len(pitch))
    bridged = np.interp(frames, frames[voiced], relative[voiced]) if voiced.any() else np.zeros(len(pitch))

    level = (loudness - _running_mean(loudness, voiced, reach)) / pinned.CURVE_LOUDNESS_UNIT
    curve = torch.from_numpy(np.stack((bridged, voiced, level.clip(pinned.SILENT, 2), onsets)).astype(np.float32))
    return without_dynamics(curve) if np.isnan(rows[1]).all() else curve


def reach_seconds(step: float) -> float:
    """Return how far to either side a recording's mean pitch is taken, for a network that reads it at ``step``."""
    return max(pinned.CURVE_REACH_SECONDS, pinned.CURVE_REACH_STEPS * step)


def without_dynamics(curves: Tensor) -> Tensor:
    """Return ``[..., 4, frames]`` curves as a pitch track or a MIDI file would give them."""
    pitch, voiced, _, onsets = curves.unbind(-2)
    return torch.stack((pitch, voiced, pinned.SILENT * (1 - voiced), 0 * onsets), -2)


def resampled(rows: Tensor, steps: int) -> Tensor:
    """Resample the last axis to ``steps`` values: by means if they are far fewer, and else by interpolation."""
    flat = rows.reshape(1, -1, rows.shape[-1])
    is_coarser = 1.5 * steps <= rows.shape[-1]
    flat = F.adaptive_avg_pool1d(flat, steps) if is_coarser else F.interpolate(flat, steps, mode="linear")
    return flat.reshape(*rows.shape[:-1], steps)


def soft_bins(pitch: Tensor, reach: int) -> Tensor:
    """Spread each pitch over overlapping bins, one for each semitone within ``reach`` of zero, on a new last axis."""
    centres = torch.arange(-reach, reach + 1, device=pitch.device)
    return (1 - (pitch[..., None] - centres).abs() / _BIN_WIDTH).relu()


def _running_mean(values: NDArray, counted: NDArray, reach: int) -> NDArray:
    """Average the ``counted`` values within ``reach`` of each frame.

    Where none is near, the result is the mean of all that are counted. If there are none at all, it is very high.
    """
    sums = np.r_[0, np.cumsum(values * counted)]
    counts = np.r_[0, np.cumsum(counted)]
    frames = np.arange(len(values))
    low = (frames - reach).clip(0)
    high = (frames + reach + 1).clip(max=len(values))
    near = counts[high] - counts[low]
    overall = sums[-1] / counts[-1] if counts[-1] else 1e3
    return np.where(near > 0, (sums[high] - sums[low]) / near.clip(1), overall)
