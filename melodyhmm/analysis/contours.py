"""Measure how the pitch moves within a note or a segment: its range, its slope and its vibrato.

A *curve* is ``[frames]`` MIDI numbers, with NaN where there is no pitch.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter

_FEWEST_FRAMES = 3
_SLIP_FRAMES = 9  # a frame is compared with the median of so many around it,
_SLIP_SEMITONES = 5.0  # and is the tracker's slip if it is further from that

_VIBRATO_RATES = np.arange(3.0, 12.01, 0.05)  # cycles a second
_WINDOW_SECONDS = 0.5  # vibrato is fitted in windows so long, since its rate and its extent wander
_SHORTEST_SECONDS = 0.3
_FEWEST_CYCLES = 1.5  # in a window
_LEAST_EXPLAINED = 0.75  # the share of a window's variance about its trend that a sinusoid must explain
_LEAST_EXTENT = 0.08  # semitones; a tracker's own error is about half of this
_LEAST_WINDOWS = 1 / 3  # the share of the windows that must have vibrato, which often begins late


class Movement(NamedTuple):
    """The measures of a curve, in the units of ``results.notes.Contour``. What cannot be measured is ``None``."""

    pitch: float | None = None
    range: int | None = None
    slope: int | None = None
    vibrato_rate: float | None = None
    vibrato_extent: int | None = None


def movement_of(curve: NDArray, step: float) -> Movement:
    """Measure a curve whose frames are ``step`` seconds apart."""
    curve = _without_slips(curve)
    frames = np.flatnonzero(~np.isnan(curve))
    if len(frames) < _FEWEST_FRAMES:
        return Movement()
    pitches = curve[frames]
    slope, _ = np.polyfit(frames * step, pitches, 1)
    movement = Movement(round(float(np.median(pitches)), 2), round(100 * np.ptp(pitches)), round(100 * slope))
    vibrato = _vibrato(curve[frames[0] : frames[-1] + 1], step)
    if vibrato is None:
        return movement
    rate, extent = vibrato
    return movement._replace(vibrato_rate=round(rate, 1), vibrato_extent=round(100 * extent))


def _without_slips(curve: NDArray) -> NDArray:
    """Copy a curve, with NaN for the few frames that leap far from those around them."""
    curve = curve.astype(float)
    voiced = np.flatnonzero(~np.isnan(curve))
    usual = median_filter(curve[voiced], _SLIP_FRAMES, mode="mirror")
    curve[voiced[np.abs(curve[voiced] - usual) > _SLIP_SEMITONES]] = np.nan
    return curve


def _vibrato(curve: NDArray, step: float) -> tuple[float, float] | None:
    """Find the median rate, and the median amplitude in semitones, of the windows in which a sinusoid fits well."""
    if len(curve) * step < _SHORTEST_SECONDS:
        return None
    length = min(len(curve), round(_WINDOW_SECONDS / step))
    windows = sliding_window_view(curve, length)[:: max(1, length // 5)]
    windows = windows[~np.isnan(windows).any(1)]
    rates, trend, waves = _basis(length, step)
    if not len(windows) or not len(rates):
        return None

    wobbles = windows - windows @ trend
    # These are least-squares fits of a sine and a cosine, as [windows, rates, 2].
    projections = np.einsum("wf,rfk->wrk", wobbles, waves)
    coefficients = np.einsum("wrk,rkj->wrj", projections, np.linalg.inv(waves.transpose(0, 2, 1) @ waves))
    explained = (projections * coefficients).sum(2) / (np.square(wobbles).sum(1, keepdims=True) + 1e-9)

    best = explained.argmax(1)
    extents = np.linalg.norm(coefficients[np.arange(len(best)), best], axis=1)
    # A best rate at the edge of those that are tried is a slide or a turn, whose own rate lies beyond.
    is_inside = (best > 0) & (best < len(rates) - 1)
    has_vibrato = is_inside & (explained.max(1) > _LEAST_EXPLAINED) & (extents > _LEAST_EXTENT)
    if has_vibrato.mean() < _LEAST_WINDOWS:
        return None
    return float(np.median(rates[best[has_vibrato]])), float(np.median(extents[has_vibrato]))


@cache
def _basis(length: int, step: float) -> tuple[NDArray, NDArray, NDArray]:
    """Make what is fitted to windows of ``length`` frames.

    Returns:
        The ``[rates]`` that such a window can show; the ``[frames, frames]`` projection onto parabolas, which are the
        trend; and a sine and a cosine at each rate without their trend, as ``[rates, frames, 2]``.
    """
    times = step * np.arange(length)
    rates = _VIBRATO_RATES[(_VIBRATO_RATES * length * step >= _FEWEST_CYCLES) & (_VIBRATO_RATES * step < 0.4)]
    powers = np.vander(times, 3)
    trend = powers @ np.linalg.pinv(powers)
    phases = 2 * np.pi * rates[:, None] * times
    waves = np.stack((np.sin(phases), np.cos(phases)), 2)
    return rates, trend, waves - trend @ waves
