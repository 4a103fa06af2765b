"""Round pitch curves to whole steps, and turn the steps into the interval symbols of the variable-duration HMM.

A *step* is the unit of the quantiser's scale, such as a half tone or a quarter tone. A *level* is a whole number of
steps above the scale's lowest pitch. "The paper" is Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting
in Raw Audio Recordings".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import require_number
from melodyhmm.runtime.compiling import kernel

_FARTHEST = 3.0  # semitones beyond which a frame's distance from a level costs no more, so that a glitch stays cheap


@dataclass(frozen=True)
class Quantiser:
    """Put a frequency ``f`` on the level ``k = round(steps_per_octave * log2(f / lowest_hz))``.

    Differences between levels are limited to ``±widest_interval`` steps, which is the paper's G.
    """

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
        """Convert MIDI numbers to fractional steps above ``lowest_hz``."""
        lowest_pitch = 69 + 12 * np.log2(self.lowest_hz / 440)
        return (pitches - lowest_pitch) / self.semitones_per_step

    def pitches(self, steps: NDArray) -> NDArray:
        """Convert steps above ``lowest_hz`` back to MIDI numbers."""
        step_of_midi_zero = self.steps(np.zeros(1))
        return (steps - step_of_midi_zero) * self.semitones_per_step

    def levels(self, pitch: NDArray, retune: bool = False, hysteresis: float = 0.0) -> NDArray:
        """Put each frame of a pitch curve on a level.

        Args:
            pitch: ``[frames]`` MIDI numbers. The last level is held wherever they are NaN.
            retune: Line the levels up with the recording's own tuning.
            hysteresis: The cost of a change of level, in frames times semitones. The level changes only where that
                brings it so much nearer to the curve in all. Vibrato and glitches then stay on their note.

        Returns:
            ``[frames]`` whole numbers from 0 up, which are all 0 if no frame has a pitch.
        """
        steps = self.steps(pitch.astype(np.float64))
        if np.isnan(steps).all():
            return np.zeros(len(steps), np.int64)
        if retune:
            steps = steps - tuning(steps)
        steps = np.maximum(steps, 0)
        if hysteresis:
            return _steady_levels(steps, hysteresis / self.semitones_per_step, _FARTHEST / self.semitones_per_step)
        return np.round(hold(steps)).astype(np.int64)

    def symbols(self, levels: NDArray) -> NDArray:
        """Return the paper's sequence D, ``[frames - 1]``: each frame's difference in level from the one before.

        A leap wider than ``widest_interval`` is spread over the following frames, and not clipped. The model may score
        a segment by the sum of its symbols (the paper's δ̂), so they must still add up to the true interval.
        """
        return _limited_differences(levels, self.widest_interval)

    def snap(self, pitches: NDArray) -> NDArray:
        """Round a written melody's MIDI numbers to whole steps above its first note.

        The result does not depend on the melody's key or tuning.
        """
        steps = (pitches - pitches[0]) / self.semitones_per_step
        in_tune = steps - tuning(steps)
        # A note half way between two steps always goes up, whatever its rounding error.
        return np.floor(in_tune + 0.5 + 1e-6).astype(np.int64)


def tuning(steps: NDArray) -> float:
    """Find the offset, from -0.5 to 0.5, at which ``steps`` lie nearest to whole numbers. NaNs are ignored.

    The offset is the circular mean of the steps' fractions.
    """
    angles = 2 * np.pi * steps[~np.isnan(steps)]
    # Where the fractions cancel, rounding errors must not choose the direction.
    sines = np.sin(angles).sum().round(6)
    cosines = np.cos(angles).sum().round(6)
    return float(np.arctan2(sines, cosines) / (2 * np.pi))


def hold(values: NDArray) -> NDArray:
    """Fill each NaN with the last value before it, or at the start with the first after it."""
    is_known = ~np.isnan(values)
    first_known = is_known.argmax()
    known_positions = np.where(is_known, np.arange(len(values)), first_known)
    return values[np.maximum.accumulate(known_positions)]


@kernel()
def _limited_differences(levels: NDArray, widest: int) -> NDArray:
    """Return the differences of ``levels`` within ``±widest``, carrying any excess on to the following ones."""
    symbols = np.zeros(max(0, len(levels) - 1), np.int64)
    owed = 0
    for frame in range(len(symbols)):
        owed += levels[frame + 1] - levels[frame]
        symbols[frame] = min(max(owed, -widest), widest)
        owed -= symbols[frame]
    return symbols


@kernel()
def _steady_levels(steps: NDArray, change_cost: float, farthest: float) -> NDArray:
    """Find the levels that have the least total distance from ``steps``, plus ``change_cost`` for each change.

    This is Viterbi's algorithm with a state for each level. Every change costs the same, so a path either stays on
    its level or comes from the best path of the frame before.

    Args:
        steps: ``[frames]`` fractional steps from 0 up. A NaN fits every level equally well.
        change_cost: The cost of a change, in frames times steps.
        farthest: The most that one frame's distance can cost, in steps.

    Returns:
        ``[frames]``, the level of each frame.
    """
    # `semimarkov.functional.viterbi` finds the same notes, but tries every pair of levels in each frame. With it,
    # `cut_into_notes` takes 2.8 times as long on hums and songs.
    lowest = int(np.nanmin(steps))
    level_count = int(np.nanmax(steps)) + 2 - lowest
    levels = np.arange(lowest, lowest + level_count).astype(np.float32)
    change = np.float32(change_cost)
    cap = np.float32(farthest)
    reach = int(farthest) + 1

    # For each level: the cost of the best path that ends on it, and the frame at which that path came to it.
    costs = np.zeros(level_count, np.float32)
    arrivals = np.zeros(level_count, np.int32)
    # For each frame: the level on which the best of all paths ends, and when it came there.
    best_levels = np.zeros(len(steps), np.int64)
    best_arrivals = np.zeros(len(steps), np.int64)
    best = 0
    for frame in range(len(steps)):
        if not np.isnan(steps[frame]):
            least_cost = costs[best]
            step = np.float32(steps[frame])
            for level in range(level_count):
                stay = costs[level] - least_cost
                arrivals[level] = np.int32(frame) if stay > change else arrivals[level]
                costs[level] = min(stay, change) + min(abs(levels[level] - step), cap)
            # Only a level near this frame's pitch can have overtaken the best.
            nearest = int(steps[frame]) - lowest
            for level in range(max(0, nearest - reach), min(level_count, nearest + reach + 1)):
                best = level if costs[level] < costs[best] else best
        best_levels[frame] = best + lowest
        best_arrivals[frame] = arrivals[best]

    # Trace back a whole note at a time: each was entered from the best path of the frame before its start.
    path = np.empty(len(steps), np.int64)
    end = len(steps)
    while end > 0:
        start = best_arrivals[end - 1]
        path[start:end] = best_levels[end - 1]
        end = start
    return path
