"""Pitch tracks: files called ``NAME.f0.csv``, with rows of seconds, hertz and perhaps a confidence.

A pitch track can be used wherever a recording can. It is then played as a plain tone that follows its pitch.
"""

import logging
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike
from melodyhmm.io.pitch_columns import LEAST_CONFIDENCE, PitchColumns, read_columns

SUFFIX = ".f0.csv"

# A track beyond these limits is taken to be in other units, and is refused.
_LONGEST_SECONDS = 24 * 3600
_HIGHEST_HZ = 20_000
_LONGEST_STEP_SECONDS = 0.25  # the limit on the median time from one row to the next

_WHOLE_SECONDS_FROM = 10_000  # from here on, a time that is written with five digits has no decimals left
_STUCK_SEMITONES = 15  # a top pitch this far above nearly all others is not the tune's, which leaps less

# These make the tone that stands in for the recording.
_HARMONICS = 5
_AMPLITUDE = 0.25  # the fundamental's amplitude, low enough that the sum of the harmonics does not clip
_FADE_SECONDS = 0.01  # the tone fades in and out over this time, so that it does not click
_BLOCK_SECONDS = 10  # how much of the tone is in memory at once

logger = logging.getLogger(__name__)


class PitchTrack(NamedTuple):
    """A pitch for each row of a track.

    Attributes:
        seconds: ``[rows]`` of times, which never fall.
        pitches: ``[rows]`` of MIDI numbers, with NaN where there is no pitch.
        step: the usual seconds from row to row.
    """

    seconds: NDArray
    pitches: NDArray
    step: float

    @property
    def length(self) -> float:
        """The seconds from 0 to the end of the last row."""
        return float(self.seconds[-1]) + self.step

    def at(self, times: NDArray) -> NDArray:
        """Return the pitch of the row that is nearest to each of the ``times``, or NaN if none is within a step.

        Some trackers leave out the rows of a silence.
        """
        after = np.searchsorted(self.seconds, times).clip(1, len(self.seconds) - 1)
        is_nearer_to_before = times - self.seconds[after - 1] <= self.seconds[after] - times
        nearest = after - is_nearer_to_before
        is_in_reach = np.abs(self.seconds[nearest] - times) <= self.step
        return np.where(is_in_reach, self.pitches[nearest], np.nan)

    def is_silent(self, start: float, end: float) -> bool:
        """Check whether there is no pitch at any time between those seconds."""
        first, last = np.searchsorted(self.seconds, [start - 2 * self.step, end + 2 * self.step])
        return bool(np.isnan(self.pitches[first:last]).all())


def is_pitch_track(path: PathLike) -> bool:
    """Check whether a file is named as a pitch track is. It is not opened."""
    return str(path).lower().endswith(SUFFIX)


def stem_of(path: Path) -> str:
    """Return a recording's name without its suffix, which is what its labels are named by."""
    return path.name[: -len(SUFFIX)] if is_pitch_track(path) else path.stem


def read_pitch_track(path: PathLike) -> PitchTrack:
    """Read and check a pitch track, and warn of anything that had to be guessed.

    A row has no pitch if its frequency is zero or less, its confidence is under a half, or it is at the tracker's upper
    limit (see ``_is_stuck``).

    Raises:
        FileError: If a value is out of range, the rows are too far apart, there are several pitches at one time, or the
            confidence rules out every pitch.
    """
    columns = read_columns(path)
    _check_ranges(path, columns)
    pitches = _as_midi_numbers(columns.hertz)
    _check_repeated_times(path, columns, pitches)
    seconds, step = _spread_out(columns.seconds)
    if step > _LONGEST_STEP_SECONDS:
        problem = f"its rows are {step:g} s apart, and the limit is {_LONGEST_STEP_SECONDS}: are they in seconds?"
        raise FileError(path, f"{problem} A column of milliseconds must be called time_ms")

    sure_pitches = np.where(columns.confidence < LEAST_CONFIDENCE, np.nan, pitches)
    if np.isnan(sure_pitches).all() and not np.isnan(pitches).all():
        problem = f"no row is voiced, or has a confidence of {LEAST_CONFIDENCE} or more"
        raise FileError(path, f"{problem}; to use the pitches all the same, remove that column")
    doubts = list(columns.doubts)
    if _is_stuck(sure_pitches):
        doubts.append(f"{columns.hertz.max():g} Hz is taken as the tracker's limit, and so as no pitch")
        sure_pitches = np.where(sure_pitches == sure_pitches.max(), np.nan, sure_pitches)
    for doubt in doubts:
        _warn_once(str(FileError(path, doubt)), Path(path).resolve())
    return PitchTrack(seconds, sure_pitches, step)


def _as_midi_numbers(hertz: NDArray) -> NDArray:
    """Turn frequencies into MIDI numbers. One of zero or less becomes NaN."""
    voiced = np.where(hertz > 0, hertz, np.nan)
    return 69 + 12 * np.log2(voiced / 440)


@lru_cache(maxsize=1024)
def _warn_once(message: str, _file: Path) -> None:
    """Return a warning only the first time for each file. A track is read again whenever it is played."""
    logger.warning("%s", message)


def _check_ranges(path: PathLike, columns: PitchColumns) -> None:
    """Refuse a track with a time, a frequency or a confidence that cannot be right, and name its line."""
    is_in_range = (columns.seconds >= 0) & (columns.seconds <= _LONGEST_SECONDS)
    wrong_rows = {
        f"the time must be from 0 to {_LONGEST_SECONDS:,} seconds": ~is_in_range,
        "the time is not after that of the row before": np.diff(columns.seconds, prepend=-1) < 0,
        f"the frequency must be in hertz, and at most {_HIGHEST_HZ:,}": columns.hertz > _HIGHEST_HZ,
        "the confidence must be from 0 to 1": (columns.confidence < 0) | (columns.confidence > 1),
    }
    for problem, is_wrong in wrong_rows.items():
        if is_wrong.any():
            raise FileError(path, f"line {columns.lines[is_wrong.argmax()]}: {problem}")


def _check_repeated_times(path: PathLike, columns: PitchColumns, pitches: NDArray) -> None:
    """Refuse rows that share a time, unless that is only because the times were rounded."""
    repeats = 1 + np.flatnonzero(np.diff(columns.seconds) == 0)  # the rows that have the time of the one before
    if len(repeats) == 0:
        return
    line = columns.lines[repeats[0]]
    times = np.unique(columns.seconds)
    # A decimal comma that is taken for a delimiter leaves only the whole seconds.
    if (np.diff(times) >= 1).all() and times[0] < _WHOLE_SECONDS_FROM:
        problem = "the time is not after that of the row before; with decimal commas, put semicolons between cells"
        raise FileError(path, f"line {line}: {problem}")
    # Rounding leaves neighbours with nearly one pitch, where a track of several voices does not.
    leaps = np.abs(pitches[repeats] - pitches[repeats - 1])
    if len(times) < 2 or np.sum(leaps > 1) > np.sum(leaps <= 1):
        raise FileError(path, f"line {line}: a second pitch at one time; give one voice")


def _spread_out(seconds: NDArray) -> tuple[NDArray, float]:
    """Spread out the rows whose times were rounded to the same value, a step apart and centred on that value.

    MATLAB writes five digits, so from 100 s on it repeats the times of a track whose step is under 10 ms.

    Returns:
        ``[rows]`` of seconds, which never fall; and the median step from row to row, in seconds.
    """
    times, first_rows, counts = np.unique(seconds, return_index=True, return_counts=True)
    middle_rows = first_rows + (counts - 1) / 2
    step = float(np.median(np.diff(times) / np.diff(middle_rows)))
    rows_from_middle = np.arange(len(seconds)) - np.repeat(middle_rows, counts)
    never_falling = np.maximum.accumulate(seconds + step * rows_from_middle)
    return never_falling.clip(min=0), step


def _is_stuck(pitches: NDArray) -> bool:
    """Check whether a track's highest pitch is the tracker's upper limit, which stands for silence.

    YIN reports a pitch in every frame, and in silence it reports its limit. The signs are that no row lacks a pitch,
    and that the highest one occurs at least twice and lies far above the 90th percentile of the rest.
    """
    if np.isnan(pitches).any():
        return False
    highest = pitches.max()
    others = pitches[pitches < highest]
    if len(others) == 0 or len(pitches) - len(others) < 2:
        return False
    return highest - np.percentile(others, 90) > _STUCK_SEMITONES


def stream_tone(track: PitchTrack, rate: int) -> Iterator[NDArray]:
    """Yield a plain tone that follows a track's pitch, in blocks of float32 samples at ``rate`` Hz."""
    total = round(track.length * rate)
    block = _BLOCK_SECONDS * rate
    fade = max(1, round(_FADE_SECONDS * rate))
    phase = 0.0  # radians, carried from block to block
    for first in range(0, total, block):
        end = min(first + block, total)
        if track.is_silent((first - fade) / rate, end / rate):
            yield np.zeros(end - first, np.float32)
            continue
        pitches = track.at(np.arange(first - fade, end) / rate)
        gains = _share_voiced(pitches, fade)
        hertz = np.nan_to_num(440 * 2 ** ((pitches[fade:] - 69) / 12))
        phases = (phase + 2 * np.pi * np.cumsum(hertz) / rate) % (2 * np.pi)
        phase = float(phases[-1])
        tone = _sum_of_harmonics(phases.astype(np.float32), hertz, rate)
        yield (_AMPLITUDE * gains * tone).astype(np.float32)


def _share_voiced(pitches: NDArray, window: int) -> NDArray:
    """Compute a gain that fades the tone in and out: the share of the latest ``window`` samples that have a pitch.

    ``pitches`` is ``[window + samples]``, with NaN for no pitch. The result is ``[samples]``, from 0 to 1.
    """
    voiced_so_far = np.cumsum(~np.isnan(pitches))
    return (voiced_so_far[window:] - voiced_so_far[:-window]) / window


def _sum_of_harmonics(phases: NDArray, hertz: NDArray, rate: int) -> NDArray:
    """Add up the first harmonics of a sawtooth, from its fundamental's phase and frequency at each sample."""
    tone = np.zeros_like(phases)
    for harmonic in range(1, _HARMONICS + 1):
        is_below_nyquist = harmonic * hertz < rate / 2
        tone += np.sin(harmonic * phases) * is_below_nyquist / harmonic
    return tone
