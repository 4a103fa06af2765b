"""Pitch curves to whole steps, and steps to the interval symbols of the VDHMM."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import require_number
from melodyhmm.runtime.compiling import kernel

_FARTHEST = 3.0  # semitones beyond which a frame's distance from a level costs no more, so that a glitch stays cheap


@dataclass(frozen=True)
class Quantiser:
    """``k = round(steps_per_octave * log2(f / lowest_hz))``, with differences limited to ``±widest_interval`` (G)."""

    steps_per_octave: int = 12
    lowest_hz: float = 55.0
    widest_interval: int = 60

    def __post_init__(self) -> None:
        require_number("frontend.steps_per_octave", self.steps_per_octave, 1, 120, whole=True)
        require_number("frontend.lowest_hz", self.lowest_hz, 1, 4000)
        require_number("frontend.widest_interval", self.widest_interval, 1, 1000, whole=True)

    @property
    def semitones_per_step(self) -> float:
        return 12 / self.steps_per_octave

    def steps(self, pitches: NDArray) -> NDArray:
        """MIDI numbers as fractional steps above ``lowest_hz``."""
        return (pitches - (69 + 12 * np.log2(self.lowest_hz / 440))) / self.semitones_per_step

    def pitches(self, steps: NDArray) -> NDArray:
        """The inverse of ``steps``."""
        return (steps - self.steps(np.zeros(1))) * self.semitones_per_step

    def levels(self, pitch: NDArray, retune: bool = False, hysteresis: float = 0.0) -> NDArray:
        """The step of each frame. The last pitch is held wherever ``pitch`` is NaN.

        ``retune`` lines the steps up with the recording's own tuning. ``hysteresis`` is what a change of level must
        gain, in frames times semitones: vibrato and glitches then stay on the note.
        """
        steps = self.steps(pitch.astype(np.float64))
        if np.isnan(steps).all():
            return np.zeros(len(steps), np.int64)
        steps = np.maximum(steps - (tuning(steps) if retune else 0), 0)
        if hysteresis:
            return _steady_levels(steps, hysteresis / self.semitones_per_step, _FARTHEST / self.semitones_per_step)
        return np.round(hold(steps)).astype(np.int64)

    def symbols(self, levels: NDArray) -> NDArray:
        """The sequence D: each frame's difference from the one before.

        What a leap has beyond ``widest_interval`` passes to the next frames, since δ̂ needs the sums to be right.
        """
        return _limited_differences(levels, self.widest_interval)

    def snap(self, pitches: NDArray) -> NDArray:
        """A written melody's MIDI numbers as whole steps, the same in every key and tuning."""
        steps = (pitches - pitches[0]) / self.semitones_per_step
        return np.floor(steps - tuning(steps) + 0.5 + 1e-6).astype(np.int64)


def tuning(steps: NDArray) -> float:
    """The offset, from -0.5 to 0.5, at which ``steps`` lie nearest to whole numbers."""
    angles = 2 * np.pi * steps[~np.isnan(steps)]
    return float(np.arctan2(np.sin(angles).sum().round(6), np.cos(angles).sum().round(6)) / (2 * np.pi))


def hold(values: NDArray) -> NDArray:
    """Fill each NaN with the last value before it, or at the start with the first after it."""
    known = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


@kernel()
def _limited_differences(levels: NDArray, widest: int) -> NDArray:
    symbols, owed = np.zeros(max(0, len(levels) - 1), np.int64), 0
    for t in range(len(symbols)):
        owed += levels[t + 1] - levels[t]
        symbols[t] = min(max(owed, -widest), widest)
        owed -= symbols[t]
    return symbols


@kernel()
def _steady_levels(steps: NDArray, change_cost: float, farthest: float) -> NDArray:
    """The levels with the least total distance from ``steps`` plus ``change_cost`` for each change."""
    lowest = int(np.nanmin(steps))
    count = int(np.nanmax(steps)) + 2 - lowest
    cost, since = np.zeros(count, np.float32), np.zeros(count, np.int32)
    leader, leader_since = np.zeros(len(steps), np.int64), np.zeros(len(steps), np.int64)
    best, cap, levels = 0, np.float32(farthest), np.arange(lowest, lowest + count).astype(np.float32)
    for t in range(len(steps)):
        if not np.isnan(steps[t]):
            least, step, change = cost[best], np.float32(steps[t]), np.float32(change_cost)
            for level in range(count):
                stay = cost[level] - least
                since[level] = np.int32(t) if stay > change else since[level]
                cost[level] = min(stay, change) + min(abs(levels[level] - step), cap)
            # Only a level near this frame's pitch can have overtaken the best.
            near = int(steps[t]) - lowest
            for level in range(max(0, near - int(farthest) - 1), min(count, near + int(farthest) + 2)):
                best = level if cost[level] < cost[best] else best
        leader[t], leader_since[t] = best + lowest, since[best]
    result, end = np.empty(len(steps), np.int64), len(steps)
    while end > 0:
        result[leader_since[end - 1] : end] = leader[end - 1]
        end = leader_since[end - 1]
    return result
