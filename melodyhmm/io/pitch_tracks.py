"""``NAME.f0.csv``: rows of seconds, hertz and perhaps a confidence. One stands in for a recording, as a plain tone."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, read_text
from melodyhmm.io.tables import is_comment

SUFFIX = ".f0.csv"
_LEAST_CONFIDENCE = 0.5
_LONGEST_SECONDS, _HIGHEST_HZ = 24 * 3600, 20_000
_LONGEST_STEP_SECONDS = 0.25  # of a track that is sampled evenly
_LINES_ABOVE = 20
_MISSING = ("", "nan", "na", "n/a", "none", "null", "--undefined--", "undefined")
_HARMONICS, _FADE_SECONDS, _BLOCK_SECONDS = 5, 0.01, 10
_NAMES = {"seconds": "time|sec", "hertz": "hz|hertz|f0|freq|pitch", "confidence": "conf|prob|voic|salien"}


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


def is_pitch_track(path: PathLike) -> bool:
    return str(path).lower().endswith(SUFFIX)


def stem_of(path: Path) -> str:
    """A recording's name without its suffix, which is what its labels are named by."""
    return path.name[: -len(SUFFIX)] if is_pitch_track(path) else path.stem


def read_pitch_track(path: PathLike) -> PitchTrack:
    """A header is optional. A frequency of zero or less, or a confidence under a half, means no pitch."""
    lines = read_text(path, 512 << 20).split("\n")
    last = next((line for line in reversed(lines) if re.match(r'\s*"?[-+.\d]', line)), "")
    delimiter = next((mark for mark in ";\t|," if mark in last), " ")
    reader, columns, rows = (
        csv.reader(lines, delimiter=delimiter, skipinitialspace=True),
        [0, 1, 2],
        list[list[float]](),
    )
    try:
        for cells in ([cell.strip() for cell in cells] for cells in reader):
            if not any(cells) or is_comment(cells[0]):
                continue
            if not any(re.fullmatch(r"[-+]?[.,]?\d[\d.,e+-]*", cell, re.IGNORECASE) for cell in cells):
                if not rows and reader.line_num <= _LINES_ABOVE:
                    columns = _named_columns(cells) or columns
                    continue
                if _named_columns(cells) == columns:  # files that were joined
                    continue
            rows.append([reader.line_num, *(_number(cells[at] if at < len(cells) else "") for at in columns)])
    except (ValueError, csv.Error) as error:
        raise FileError(
            path, f"line {reader.line_num}: {error}; a row has seconds, hertz and perhaps a confidence"
        ) from None
    if len(rows) < 2:
        raise FileError(path, "a pitch track needs two rows or more, of seconds and hertz")
    return _checked(path, *np.array(rows).T)


def _named_columns(cells: list[str]) -> list[int] | None:
    found: list[int] = []
    for pattern in _NAMES.values():
        named = (at for at, cell in enumerate(cells) if at not in found and re.search(pattern, cell, re.IGNORECASE))
        found.append(next(named, 1 << 30))
    return found if max(found[:2]) < len(cells) else None


def _number(text: str) -> float:
    if text.lower() in _MISSING:
        return math.nan
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise ValueError(f"'{text[:40]}' is not a number") from None


def _checked(path: PathLike, lines: NDArray, seconds: NDArray, hertz: NDArray, confidence: NDArray) -> PitchTrack:
    problems = {
        f"the time must be from 0 to {_LONGEST_SECONDS:,} seconds": ~((seconds >= 0) & (seconds <= _LONGEST_SECONDS)),
        "the time is not after that of the row before": np.diff(seconds, prepend=-1) <= 0,
        f"the frequency must be in hertz, and at most {_HIGHEST_HZ:,}": hertz > _HIGHEST_HZ,
        "the confidence must be from 0 to 1": (confidence < 0) | (confidence > 1),
    }
    for problem, wrong in problems.items():
        if wrong.any():
            raise FileError(path, f"line {lines[wrong.argmax()]:.0f}: {problem}")
    if (step := float(np.median(np.diff(seconds)))) > _LONGEST_STEP_SECONDS:
        raise FileError(
            path, f"its rows are {step:g} s apart, and the limit is {_LONGEST_STEP_SECONDS}: are they in seconds?"
        )
    voiced = (hertz > 0) & ~(confidence < _LEAST_CONFIDENCE)
    return PitchTrack(seconds, 69 + 12 * np.log2(np.where(voiced, hertz, np.nan) / 440), step)


def stream_tone(track: PitchTrack, rate: int) -> Iterator[NDArray]:
    """Blocks of samples that follow the track."""
    total, fade, phase = round(track.length * rate), max(1, round(_FADE_SECONDS * rate)), 0.0
    for first in range(0, total, _BLOCK_SECONDS * rate):
        pitches = track.at(np.arange(first - fade, min(first + _BLOCK_SECONDS * rate, total)) / rate)
        voiced = np.cumsum(~np.isnan(pitches))
        gains, hertz = (voiced[fade:] - voiced[:-fade]) / fade, np.nan_to_num(440 * 2 ** ((pitches[fade:] - 69) / 12))
        phases = (phase + 2 * np.pi * np.cumsum(hertz) / rate) % (2 * np.pi)
        phase, turns = float(phases[-1]), phases.astype(np.float32)
        tone = sum(np.sin(k * turns) * (k * hertz < rate / 2) / k for k in range(1, _HARMONICS + 1))
        yield (0.25 * gains * tone).astype(np.float32)
