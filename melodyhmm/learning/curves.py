"""What the networks read of a recording: ``[4, steps]`` rows of pitch, voicing, loudness and onsets, in any key."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.learning import pinned

PITCH, VOICED, LOUDNESS, ONSETS = range(4)


def raw_rows(part: Part, start: float, end: float, dynamics: bool = True) -> NDArray:
    """``[3, frames]`` at the part's step: MIDI numbers, half decibels, and onsets from 0 to 1. NaN is unknown."""
    first, last = max(0, round(start / part.frame_seconds)), max(0, round(end / part.frame_seconds)) + 1
    pitch = part.pitch(first, last)
    rows = np.full((3, len(pitch)), np.nan, np.float32)
    rows[0] = pitch
    if dynamics and isinstance(part, AudioPart):
        rows[1] = part.store.read("loudness", first, last)
        if part.store.has("onsets"):
            strongest = part.store.read("onsets", first // CHROMA_FRAMES, last // CHROMA_FRAMES + 1).max(1)
            rows[2] = strongest.repeat(CHROMA_FRAMES)[first % CHROMA_FRAMES :][: len(pitch)] / 255
    return rows


def curve_of(rows: NDArray, reach: int) -> Tensor:
    """From ``raw_rows``. Pitch and loudness count from their means over ``reach`` frames to either side.

    Octave slips are folded back, and gaps in the pitch are bridged.
    """
    (pitch, loudness, onsets), voiced = np.nan_to_num(rows).astype(float), ~np.isnan(rows[0])
    voiced &= loudness > _running_mean(loudness, voiced, reach) - pinned.CURVE_QUIETEST
    folded, frames = pitch, np.arange(len(pitch))
    for _ in range(2):
        leap = pitch - _running_mean(folded, voiced, reach)
        folded = pitch - 12 * np.round(leap / 12) * (np.abs(leap) > pinned.CURVE_WIDEST)
    relative = folded - _running_mean(folded, voiced, reach)
    relative = np.interp(frames, frames[voiced], relative[voiced]) if voiced.any() else 0 * pitch
    level = ((loudness - _running_mean(loudness, voiced, reach)) / pinned.CURVE_LOUDNESS_UNIT).clip(pinned.SILENT, 2)
    curve = torch.from_numpy(np.stack((relative, voiced, level, onsets)).astype(np.float32))
    return without_dynamics(curve) if np.isnan(rows[1]).all() else curve


def without_dynamics(curves: Tensor) -> Tensor:
    """``[..., 4, steps]``, as a pitch track or a MIDI file would give them."""
    pitch, voiced, _, onsets = curves.unbind(-2)
    return torch.stack((pitch, voiced, pinned.SILENT * (1 - voiced), 0 * onsets), -2)


def silence(steps: int) -> Tensor:
    return without_dynamics(torch.zeros(4, steps))


def resampled(curve: Tensor, steps: int) -> Tensor:
    """``[..., steps]``, by means where there are fewer than before."""
    flat = curve.reshape(1, -1, curve.shape[-1])
    is_coarser = 1.5 * steps <= curve.shape[-1]
    flat = F.adaptive_avg_pool1d(flat, steps) if is_coarser else F.interpolate(flat, steps, mode="linear")
    return flat.reshape(*curve.shape[:-1], steps)


def clip_curve(rows: NDArray, frame_seconds: float) -> tuple[Tensor, float]:
    """A clip alone, from its first voiced frame to its last, and the log of the seconds between."""
    curve = curve_of(rows, rows.shape[1])
    if len(voiced := curve[VOICED].nonzero()[:, 0]):
        curve = curve[:, voiced[0] : voiced[-1] + 1]
    return curve, math.log(curve.shape[1] * frame_seconds)


def _running_mean(values: NDArray, counted: NDArray, reach: int) -> NDArray:
    """Where nothing near is counted, it is the mean of all that are, or very high."""
    sums, counts, at = np.r_[0, np.cumsum(values * counted)], np.r_[0, np.cumsum(counted)], np.arange(len(values))
    low, high = (at - reach).clip(0), (at + reach + 1).clip(max=len(values))
    near = counts[high] - counts[low]
    return np.where(near > 0, (sums[high] - sums[low]) / near.clip(1), sums[-1] / counts[-1] if counts[-1] else 1e3)
