"""Reading the columns of a pitch track, which is a table of times and pitches from a tracker such as CREPE or pYIN.

Trackers name and order their columns differently, so each name in the header is given a role: what the column holds, as
a key of ``_ROLES``. A column of voicing says whether, or how surely, a row has a pitch at all. Where the header leaves
something open, a guess is made, and a warning about it (a "doubt") is returned with the values.
"""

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
    TableLine,
    count_times,
    delimiter_of,
    has_row_names,
    is_comment,
    parse_time,
    split_lines,
)

LEAST_CONFIDENCE = 0.5  # a row with a lower confidence counts as having no pitch
_LARGEST_FILE = 512 << 20  # bytes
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
# Each of these lists the roles that can serve one purpose, the best first.
_TIME_ROLES = ("seconds", "milliseconds")
_PITCH_ROLES = ("hertz", "pitch", "midi")
_VOICING_ROLES = ("voiced", "unvoiced", "confidence", "probability of voicing")  # a tracker's own decision comes first

_PESTO_HEADER = {"time", "frequency", "confidence"}
_PESTO_SHORTEST_STEP = 2  # milliseconds
_PESTO_LONGEST_STEP = 100  # milliseconds
_HIGHEST_MIDI_NUMBER = 127


class PitchColumns(NamedTuple):
    """A pitch track's values, as arrays of ``[rows]``. A value that is missing is NaN.

    Attributes:
        lines: the number of each row's line in the file.
        seconds: its time.
        hertz: its frequency.
        confidence: how sure the tracker was that there is a pitch, from 0 to 1.
        doubts: a warning for each thing that the header left open, which says how it was settled.
    """

    lines: NDArray
    seconds: NDArray
    hertz: NDArray
    confidence: NDArray
    doubts: list[str]


class _ChosenColumns(NamedTuple):
    """The columns that are read: one of time, one of pitch, and perhaps one of voicing, in that order."""

    roles: tuple[str, ...]  # keys of `_ROLES`
    places: tuple[int, ...]  # counted from 0
    doubts: tuple[str, ...] = ()


_USUAL_COLUMNS = _ChosenColumns(("seconds", "pitch", "confidence"), (0, 1, 2))


def read_columns(path: PathLike) -> PitchColumns:
    """Read a pitch track's file, and convert its columns to seconds, hertz and a confidence.

    Without a header, the columns are taken to be those three in that order, and the last may be absent.
    """
    texts = read_text(path, _LARGEST_FILE).split("\n")
    header, lines = _header_and_rows(split_lines(texts, delimiter_of(texts)))
    chosen = _choose_columns(path, header) if header else _USUAL_COLUMNS
    rows = []
    for line in lines:
        if is_comment(line.cells[0]) or line.cells == header:  # files that were joined repeat their header
            continue
        values = [_number(path, line, place) for place in chosen.places]
        rows.append([line.number, *values])
    if len(rows) < 2:
        raise FileError(path, "a pitch track needs two rows or more, of seconds and hertz")
    return _in_units(np.array(rows).T, chosen, header)


def _header_and_rows(lines: Iterator[TableLine]) -> tuple[list[str], Iterator[TableLine]]:
    """Separate a table's header from its rows.

    Of several lines above the rows, the header is the one that names the most roles, and the last of those.

    Returns:
        The names of the columns, or an empty list if there is no header; and the lines from the first row on.
    """
    header: list[str] = []
    for line in lines:
        is_remark = is_comment(line.cells[0])
        is_row = not is_remark and (count_times(line.cells) > 0 or line.number > LINES_ABOVE_HEADER)
        if is_row:
            if has_row_names(header, line):
                header = ["", *header]
            return header, chain([line], lines)
        names = _without_comment_sign(line.cells) if is_remark else line.cells  # NumPy writes a header as a comment
        if _could_be_header(names, is_remark) and len(_roles_in(names)) >= len(_roles_in(header)):
            header = names
    return header, iter(())


def _without_comment_sign(cells: list[str]) -> list[str]:
    """Take the ``#`` off a line's first cell, and drop that cell if it had nothing else."""
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first else cells[1:]


def _could_be_header(names: Sequence[str], is_remark: bool) -> bool:
    """Check whether a line above the rows could be the header, and not a title or an ordinary comment.

    It needs two or more cells, and no number. If a cell has three or more words, or the line is a comment
    (``is_remark``), it must name a column of time. A comment must also name two roles in all.
    """
    if len(names) < 2 or count_times(names) > 0:
        return False
    roles = _roles_in(names)
    is_prose = is_remark or any(name.count(" ") > 1 for name in names)
    if is_prose and roles.isdisjoint(_TIME_ROLES):
        return False
    return not is_remark or len(roles) >= 2


def _role_of(name: str) -> str | None:
    """Return the role that a column's name suggests, as a key of ``_ROLES``, or ``None`` if the name is unknown."""
    for role, pattern in _ROLES.items():
        if re.search(pattern, name.lower()):
            return role
    return None


def _roles_in(names: Sequence[str]) -> set[str]:
    return {role for role in map(_role_of, names) if role is not None}


def _best_role(wanted: Sequence[str], roles: Sequence[str | None]) -> str | None:
    """Return the first of the ``wanted`` roles that some column has."""
    return next((role for role in wanted if role in roles), None)


def _choose_columns(path: PathLike, header: Sequence[str]) -> _ChosenColumns:
    """Choose the columns of time, pitch and voicing by their names, and note each choice that is a guess."""
    roles = [_role_of(name) for name in header]
    # Names in another language, or such as MATLAB's Var1 and Var2, say nothing against the usual order.
    if not any(roles) and all(header):
        doubt = f"'{', '.join(header)[:80]}' is not understood, so the columns are taken as seconds, hertz, confidence"
        return _USUAL_COLUMNS._replace(doubts=(doubt,))

    # If no name speaks of time or of pitch, a column with an unknown name in the usual place stands in.
    doubts = []
    for place, wanted in enumerate((_TIME_ROLES, _PITCH_ROLES)):
        if _best_role(wanted, roles) is None and roles[place] is None and header[place]:
            roles[place] = wanted[0]
            doubts.append(f"the column '{header[place]}' is taken as {wanted[0]}")

    time = _best_role(_TIME_ROLES, roles)
    pitch = _best_role(_PITCH_ROLES, roles)
    voicing = _best_role(_VOICING_ROLES, roles)
    if time is None or pitch is None:
        missing = "time, in seconds" if time is None else "frequency, in hertz, or midi"
        raise FileError(path, f"its header, {', '.join(header)[:200]}, needs a column called {missing}")
    if roles.count(pitch) > 1:
        doubts.append(f"it has several columns of pitch, and '{header[roles.index(pitch)]}' is used")
    unknown = [name for name, role in zip(header, roles, strict=True) if name and role is None]
    if unknown and voicing is None:
        doubts.append(f"the column '{unknown[0]}' is not used; if it says how sure a pitch is, call it confidence")

    chosen_roles = (time, pitch) if voicing is None else (time, pitch, voicing)
    places = tuple(roles.index(role) for role in chosen_roles)
    return _ChosenColumns(chosen_roles, places, tuple(doubts))


def _number(path: PathLike, line: TableLine, place: int) -> float:
    """Read one cell of a row: a number, a clock time, true or false, or a word for a missing value, which is NaN."""
    text = line.cells[place] if place < len(line.cells) else ""
    number = parse_time(text)
    if number is None:
        number = _WORDS.get(text.lower())
    if number is None:
        problem = f"'{text[:40]}' is not a number; a row has seconds, hertz and perhaps a confidence"
        raise FileError(path, f"line {line.number}: {problem}")
    return number


def _in_units(table: NDArray, chosen: _ChosenColumns, header: Sequence[str]) -> PitchColumns:
    """Turn the values into seconds, hertz and a confidence, and note where their units are in doubt.

    Args:
        table: ``[1 + chosen columns, rows]``: the line numbers, and then the values as they were written.
        chosen: what those columns are.
        header: the names of all of the file's columns.
    """
    lines, times, pitches = table[:3]
    in_milliseconds = "milliseconds" in chosen.roles or _is_pesto(header, times)
    seconds = times / 1000 if in_milliseconds else times
    hertz = _midi_as_hertz(pitches) if "midi" in chosen.roles else pitches
    confidence = _confidence(table, chosen, hertz)

    doubts = list(chosen.doubts)
    could_be_midi = (pitches > 0).any() and not (pitches > _HIGHEST_MIDI_NUMBER).any()
    if "pitch" in chosen.roles and could_be_midi:
        doubts.append("its pitches are taken as hertz; if they are MIDI numbers, add a header that calls them midi")
    is_guessed_confidence = "confidence" in chosen.roles and "confidence" not in map(str.lower, header)
    if is_guessed_confidence and np.isnan(hertz).any() and (confidence[hertz > 0] < LEAST_CONFIDENCE).any():
        doubts.append("its confidence rules out pitches that the tracker kept; if it is pYIN's, call it voiced_prob")
    return PitchColumns(lines.astype(int), seconds, hertz, confidence, doubts)


def _is_pesto(header: Sequence[str], times: NDArray) -> bool:
    """Check whether a track is PESTO's, which has CREPE's header but counts milliseconds.

    The steps tell them apart, since no track has whole seconds from row to row.
    """
    if not _PESTO_HEADER.issubset(header):
        return False
    step = np.median(np.diff(times))
    return bool(_PESTO_SHORTEST_STEP <= step <= _PESTO_LONGEST_STEP)


def _midi_as_hertz(pitches: NDArray) -> NDArray:
    """Turn MIDI numbers into frequencies. One of zero or less becomes NaN."""
    bounded = pitches.clip(max=200)  # 200 cannot overflow, and is still high enough to be refused later
    return np.where(pitches > 0, 440 * 2 ** ((bounded - 69) / 12), np.nan)


def _confidence(table: NDArray, chosen: _ChosenColumns, hertz: NDArray) -> NDArray:
    """Return ``[rows]`` of confidence that there is a pitch, or NaN throughout if the frequency alone is to decide.

    Args:
        table: ``[1 + chosen columns, rows]``: the line numbers, times, pitches and, if there is one, the voicing.
        chosen: what those columns are.
        hertz: ``[rows]`` of frequencies.
    """
    has_voicing = len(chosen.roles) > 2
    # pYIN leaves out the pitch where it decides that there is none, and its probability is often low elsewhere.
    has_decided = "probability of voicing" in chosen.roles and not (hertz > 0).all()
    if not has_voicing or has_decided:
        return np.full(len(hertz), np.nan)
    voicing = table[3]
    return 1 - voicing if "unvoiced" in chosen.roles else voicing
