"""The columns of a pitch track, as trackers write them. A header decides what each one is."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, read_text
from melodyhmm.io.tables import (
    LINES_ABOVE_HEADER,
    Line,
    count_times,
    delimiter_of,
    has_row_names,
    is_comment,
    parse_time,
    split_lines,
)

LEAST_CONFIDENCE = 0.5
_LARGEST_FILE = 512 << 20
_MISSING = ("", "nan", "-nan", "na", "n/a", "none", "null", "--undefined--", "undefined", "?", "-inf")
_WORDS = dict.fromkeys(_MISSING, math.nan) | {"true": 1.0, "false": 0.0}
# A column's name, in lower case, takes the first role that it matches. So `midi_pitch` is no pitch in hertz.
_ROLES = {
    "unvoiced": r"(un|non|not.?)voic|voiceless|aperiodic|silen",
    "probability of voicing": r"voic.*prob|prob.*voic",
    "confidence": r"conf|prob|salien|periodicity|strength|clarity",
    "voiced": r"voic(?!ed.?(f0|freq|pitch))|^v.?uv$",
    "milliseconds": r"(\b|_)(ms|msecs?|millis\w*)\b",
    "seconds": r"time|secs?\b|seconds|^t$|^t\W*s\W*$",
    "midi": r"midi|^(pitch\W*|pitch_)?semitones?\W*$",
    "other units": r"cents?\b|semitone|octave|khz|(\b|_)(st|mel|erb|bark)\b|log|^ln?f_?0",
    "other": r"class|name|label|delta|std|error|energy|ampl|loud|volume|level|rms|index|^(frame|sample)s?$",
    "hertz": r"hz|hertz|f_?0|freq",
    "pitch": r"pitch|^value$",
}
_VOICINGS = ("voiced", "unvoiced", "confidence", "probability of voicing")  # a tracker's own decision comes first
_PESTO_HEADER = {"time", "frequency", "confidence"}
_PESTO_STEPS = (2, 100)  # milliseconds
_HIGHEST_MIDI_NUMBER = 127


class PitchColumns(NamedTuple):
    """One value for each row. A missing one is NaN."""

    lines: NDArray
    seconds: NDArray
    hertz: NDArray
    confidence: NDArray  # that there is a pitch, from 0 to 1
    doubts: list[str]  # what the header left open, and how it was settled


class _Layout(NamedTuple):
    """The role of the columns of time, pitch and voicing, and their places from 0."""

    roles: tuple[str, ...]
    places: tuple[int, ...]
    doubts: tuple[str, ...] = ()


_NO_HEADER = _Layout(("seconds", "pitch", "confidence"), (0, 1, 2))


def read_columns(path: PathLike) -> PitchColumns:
    """Read seconds, hertz and perhaps a confidence, in that order unless a header says otherwise."""
    texts = read_text(path, _LARGEST_FILE).split("\n")
    header, lines = _header_and_rows(split_lines(texts, delimiter_of(texts)))
    layout = _layout_of(path, header) if header else _NO_HEADER
    rows = []
    for line in lines:
        if is_comment(line.cells[0]) or line.cells == header:  # files that were joined repeat their header
            continue
        rows.append([line.number, *(_number(path, line, place) for place in layout.places)])
    if len(rows) < 2:
        raise FileError(path, "a pitch track needs two rows or more, of seconds and hertz")
    return _in_units(np.array(rows).T, layout, header)


def _header_and_rows(lines: Iterator[Line]) -> tuple[list[str], Iterator[Line]]:
    """Give the names of the columns, if any line above the rows has them. NumPy writes that line as a comment."""
    header: list[str] = []
    for line in lines:
        is_remark = is_comment(line.cells[0])
        if not is_remark and (count_times(line.cells) or line.number > LINES_ABOVE_HEADER):
            if has_row_names(header, line):
                header = ["", *header]
            return header, chain([line], lines)
        names = [line.cells[0].lstrip("# "), *line.cells[1:]] if is_remark else line.cells
        if is_remark and not names[0]:
            del names[0]
        roles = set(map(_role_of, names))
        is_prose = is_remark or any(name.count(" ") > 1 for name in names)
        is_title = len(names) < 2 or count_times(names) > 0 or (is_prose and not roles & {"seconds", "milliseconds"})
        is_title |= is_remark and len(roles - {None}) < 2
        if not is_title and len(roles - {None}) >= len(set(map(_role_of, header)) - {None}):
            header = names
    return header, iter(())


def _role_of(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, name.lower())), None)


def _layout_of(path: PathLike, header: Sequence[str]) -> _Layout:
    """Choose the columns of time, pitch and voicing by their names, and note each choice that is a guess."""
    roles = [_role_of(name) for name in header]
    # Names in another language, or such as MATLAB's Var1 and Var2, say nothing against the usual order.
    if not any(roles) and all(header):
        doubt = f"'{', '.join(header)[:80]}' is not understood, so the columns are taken as seconds, hertz, confidence"
        return _NO_HEADER._replace(doubts=(doubt,))
    doubts = []
    for place, (role, alike) in enumerate([("seconds", {"milliseconds"}), ("hertz", {"pitch", "midi"})]):
        if not {role, *alike} & set(roles) and roles[place] is None and header[place]:
            roles[place] = role
            doubts.append(f"the column '{header[place]}' is taken as {role}")
    time = next((role for role in ("seconds", "milliseconds") if role in roles), None)
    pitch = next((role for role in ("hertz", "pitch", "midi") if role in roles), None)
    if time is None or pitch is None:
        wanted = "time, in seconds" if time is None else "frequency, in hertz, or midi"
        raise FileError(path, f"its header, {', '.join(header)[:200]}, needs a column called {wanted}")
    if roles.count(pitch) > 1:
        doubts.append(f"it has several columns of pitch, and '{header[roles.index(pitch)]}' is used")
    voicing = [role for role in _VOICINGS if role in roles][:1]
    unknown = [name for name, role in zip(header, roles, strict=True) if name and role is None]
    if unknown and not voicing:
        doubts.append(f"the column '{unknown[0]}' is not used; if it says how sure a pitch is, call it confidence")
    chosen = (time, pitch, *voicing)
    return _Layout(chosen, tuple(map(roles.index, chosen)), tuple(doubts))


def _number(path: PathLike, line: Line, place: int) -> float:
    text = line.cells[place] if place < len(line.cells) else ""
    number = parse_time(text)
    if number is None:
        number = _WORDS.get(text.lower())
    if number is None:
        problem = f"'{text[:40]}' is not a number; a row has seconds, hertz and perhaps a confidence"
        raise FileError(path, f"line {line.number}: {problem}")
    return number


def _in_units(columns: NDArray, layout: _Layout, header: Sequence[str]) -> PitchColumns:
    """``columns`` is ``[1 + roles, rows]``: the line numbers, and then the values as they were written."""
    lines, times, pitches, *voicings = columns
    doubts = list(layout.doubts)
    # PESTO has CREPE's header, but counts milliseconds. No track has whole seconds from row to row.
    is_pesto = set(header) >= _PESTO_HEADER and _PESTO_STEPS[0] <= np.median(np.diff(times)) <= _PESTO_STEPS[1]
    seconds = times / 1000 if is_pesto or "milliseconds" in layout.roles else times
    hertz = pitches
    if "midi" in layout.roles:
        hertz = np.where(pitches > 0, 440 * 2 ** ((pitches.clip(max=200) - 69) / 12), np.nan)
    if "pitch" in layout.roles and (pitches > 0).any() and not (pitches > _HIGHEST_MIDI_NUMBER).any():
        doubts.append("its pitches are taken as hertz; if they are MIDI numbers, add a header that calls them midi")
    confidence = voicings[0] if voicings else np.full(len(lines), np.nan)
    if "unvoiced" in layout.roles:
        confidence = 1 - confidence
    # pYIN leaves out the pitch where it decides that there is none, and its probability is often low elsewhere.
    if "probability of voicing" in layout.roles and not (hertz > 0).all():
        confidence = np.full(len(lines), np.nan)
    is_unnamed = "confidence" in layout.roles and "confidence" not in map(str.lower, header)
    if is_unnamed and np.isnan(hertz).any() and (confidence[hertz > 0] < LEAST_CONFIDENCE).any():
        doubts.append("its confidence rules out pitches that the tracker kept; if it is pYIN's, call it voiced_prob")
    return PitchColumns(lines.astype(int), seconds, hertz, confidence, doubts)
