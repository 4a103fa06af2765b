"""``NAME.f0.csv``: rows of seconds, hertz and perhaps a confidence. One stands in for a recording, as a plain tone."""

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
_LONGEST_SECONDS = 24 * 3600
_HIGHEST_HZ = 20_000
_LONGEST_STEP_SECONDS = 0.25  # of a track that is sampled evenly
_WHOLE_SECONDS_FROM = 10_000  # where times have five digits
_STUCK_SEMITONES = 15  # above nearly all other pitches, which is more than a tune leaps
_HARMONICS = 5
_FADE_SECONDS = 0.01
_BLOCK_SECONDS = 10
logger = logging.getLogger(__name__)


class PitchTrack(NamedTuple):
    seconds: NDArray  # rising
    pitches: NDArray  # MIDI numbers; NaN where there is none
    step: float  # the usual seconds from row to row

    @property
    def length(self) -> float:
        return float(self.seconds[-1]) + self.step

    def at(self, times: NDArray) -> NDArray:
        """The pitch of the nearest row. Where rows are left out, as some trackers do for silence, there is none."""
        after = np.searchsorted(self.seconds, times).clip(1, len(self.seconds) - 1)
        nearest = after - (times - self.seconds[after - 1] <= self.seconds[after] - times)
        return np.where(np.abs(self.seconds[nearest] - times) <= self.step, self.pitches[nearest], np.nan)

    def is_silent(self, start: float, end: float) -> bool:
        """Say whether there is no pitch at any time between those seconds."""
        first, last = np.searchsorted(self.seconds, [start - 2 * self.step, end + 2 * self.step])
        return bool(np.isnan(self.pitches[first:last]).all())


def is_pitch_track(path: PathLike) -> bool:
    return str(path).lower().endswith(SUFFIX)


def stem_of(path: Path) -> str:
    """A recording's name without its suffix, which is what its labels are named by."""
    return path.name[: -len(SUFFIX)] if is_pitch_track(path) else path.stem


def read_pitch_track(path: PathLike) -> PitchTrack:
    """Read a track. A frequency of zero or less, or a confidence under a half, means no pitch."""
    columns = read_columns(path)
    _check(path, columns)
    pitches = 69 + 12 * np.log2(np.where(columns.hertz > 0, columns.hertz, np.nan) / 440)
    seconds, step = _spread_out(path, columns, pitches)
    if step > _LONGEST_STEP_SECONDS:
        problem = f"its rows are {step:g} s apart, and the limit is {_LONGEST_STEP_SECONDS}: are they in seconds?"
        raise FileError(path, f"{problem} A column of milliseconds must be called time_ms")
    sure = np.where(columns.confidence < LEAST_CONFIDENCE, np.nan, pitches)
    if np.isnan(sure).all() and not np.isnan(pitches).all():
        problem = f"no row is voiced, or has a confidence of {LEAST_CONFIDENCE} or more"
        raise FileError(path, f"{problem}; to use the pitches all the same, remove that column")
    doubts = list(columns.doubts)
    if _is_stuck(sure):
        doubts.append(f"{columns.hertz.max():g} Hz is taken as the tracker's limit, and so as no pitch")
        sure = np.where(sure == sure.max(), np.nan, sure)
    for doubt in doubts:
        _warn_once(str(FileError(path, doubt)), Path(path).resolve())
    return PitchTrack(seconds, sure, step)


@lru_cache(maxsize=1024)
def _warn_once(message: str, _file: Path) -> None:
    """A track is read several times: for its tone, for its pitch, and whenever it is played."""
    logger.warning("%s", message)


def _check(path: PathLike, columns: PitchColumns) -> None:
    is_in_range = (columns.seconds >= 0) & (columns.seconds <= _LONGEST_SECONDS)
    problems = {
        f"the time must be from 0 to {_LONGEST_SECONDS:,} seconds": ~is_in_range,
        "the time is not after that of the row before": np.diff(columns.seconds, prepend=-1) < 0,
        f"the frequency must be in hertz, and at most {_HIGHEST_HZ:,}": columns.hertz > _HIGHEST_HZ,
        "the confidence must be from 0 to 1": (columns.confidence < 0) | (columns.confidence > 1),
    }
    for problem, wrong in problems.items():
        if wrong.any():
            raise FileError(path, f"line {columns.lines[wrong.argmax()]}: {problem}")


def _spread_out(path: PathLike, columns: PitchColumns, pitches: NDArray) -> tuple[NDArray, float]:
    """Give each row's seconds, and the usual step. Rows whose times were rounded to one are spread around it.

    MATLAB writes five digits, so from 100 s on it repeats the times of a track whose step is under 10 ms.
    """
    times, firsts, counts = np.unique(columns.seconds, return_index=True, return_counts=True)
    repeats = np.flatnonzero(np.diff(columns.seconds) == 0)
    if len(repeats) and (np.diff(times) >= 1).all() and times[0] < _WHOLE_SECONDS_FROM:
        problem = "the time is not after that of the row before; with decimal commas, put semicolons between cells"
        raise FileError(path, f"line {columns.lines[repeats[0] + 1]}: {problem}")
    leaps = np.abs(pitches[repeats + 1] - pitches[repeats])
    # Rounding leaves neighbours with nearly one pitch, where a track of several voices does not.
    if len(times) < 2 or np.sum(leaps > 1) > np.sum(leaps <= 1):
        raise FileError(path, f"line {columns.lines[repeats[0] + 1]}: a second pitch at one time; give one voice")
    middles = firsts + (counts - 1) / 2
    step = float(np.median(np.diff(times) / np.diff(middles)))
    from_middle = np.arange(len(pitches)) - np.repeat(middles, counts)
    return np.maximum.accumulate(columns.seconds + step * from_middle).clip(min=0), step


def _is_stuck(pitches: NDArray) -> bool:
    """Say whether the highest pitch is a tracker's limit. YIN never gives no pitch, and gives that one in silence."""
    if np.isnan(pitches).any():
        return False
    others = pitches[pitches < pitches.max()]
    return 0 < len(others) < len(pitches) - 1 and pitches.max() - np.percentile(others, 90) > _STUCK_SEMITONES


def stream_tone(track: PitchTrack, rate: int) -> Iterator[NDArray]:
    """Blocks of samples that follow the track."""
    total, fade, phase = round(track.length * rate), max(1, round(_FADE_SECONDS * rate)), 0.0
    for first in range(0, total, _BLOCK_SECONDS * rate):
        end = min(first + _BLOCK_SECONDS * rate, total)
        if track.is_silent((first - fade) / rate, end / rate):
            yield np.zeros(end - first, np.float32)
            continue
        pitches = track.at(np.arange(first - fade, end) / rate)
        voiced = np.cumsum(~np.isnan(pitches))
        gains, hertz = (voiced[fade:] - voiced[:-fade]) / fade, np.nan_to_num(440 * 2 ** ((pitches[fade:] - 69) / 12))
        phases = (phase + 2 * np.pi * np.cumsum(hertz) / rate) % (2 * np.pi)
        phase, turns = float(phases[-1]), phases.astype(np.float32)
        tone = sum(np.sin(k * turns) * (k * hertz < rate / 2) / k for k in range(1, _HARMONICS + 1))
        yield (0.25 * gains * tone).astype(np.float32)
