"""Tables of labels under a header: spreadsheets, Raven's selection tables, DAS's annotations and many more."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.escaping import unescape_sonic, unguard_formula
from melodyhmm.io.labels.label import Label, NotLabels, Tier, choose_tier, class_name
from melodyhmm.io.tables import Line, Row, count_times, parse_time, rows_under

SONIC_HEADER = ("time", "value", "duration", "label")  # as we write it; Sonic Visualiser's own is in capitals
# These match a column's name in lower case, with its letters alone. "Begin Time (s)" is "begintimes".
_UNIT = r"(?:in)?(?:(?P<seconds>|s|secs?|seconds?|[hm]*ss\w*)|(?P<milliseconds>ms|msecs?|millis\w*))"
# Each has its surest names first.
_STARTS = ("start", "begin|beginning|onset|xmin|tmin", "from", "time|timestamp")
_ENDS = ("end", "stop|finish|xmax|tmax")
_DURATIONS = ("duration", "dur|length|delta")
_OTHER_ENDS = ("offset|to",)  # beside a duration, these may mean something else
_OFFSETS = ("fileoffset",)
_IN_SAMPLES = re.compile(r"(?:start|begin|onset|end|stop|offset)?(?:samples?|frames?)")
_FILES = ("file", "filename", "beginfile", "beginpath", "recording", "audio", "audiopath", "notatedpath", "soundfiles")
_NAMES = ("label", "labels|annotation", "name|class|figure|text|category|species|syllable|type|tag")
_PARTS_OF_NAMES = re.compile("label|class|figure|category|species|syllable|type")
_BOOKKEEPING = re.compile(r"|view|channel|tier|\w*(?:file|path|date|datetime)")
_UNDEFINED = ("", "nan")
logger = logging.getLogger(__name__)


class _TimeColumn(NamedTuple):
    name: str  # as in a `Row`
    per_second: int

    def seconds(self, row: Row) -> float:
        if ":" in row.cells.get(self.name, ""):
            return row.seconds(self.name)
        return row.seconds(self.name) / self.per_second


def is_header(cells: Sequence[str]) -> bool:
    """Say whether a line names a column of times."""
    names = [cell.lower() for cell in cells]
    has_times = _time_column(names, _STARTS) or any(_IN_SAMPLES.fullmatch(_letters(name)) for name in names)
    return bool(has_times) and len(cells) > 1 and count_times(cells) == 0


def names_stretches(cells: Sequence[str]) -> bool:
    """Say whether a header has a column of ends or of durations."""
    return _time_column([cell.lower() for cell in cells], (*_ENDS, *_DURATIONS, *_OTHER_ENDS)) is not None


def names_labels(cells: Sequence[str]) -> bool:
    """Say whether a header could be that of labels. One of hits is not, unless somebody has added a column for them."""
    names = [_letters(cell.lower()) for cell in cells]
    has_labels = any(re.fullmatch("|".join(_NAMES), name) for name in names)
    return has_labels or (names_stretches(cells) and not {"rank", "start", "end", "file"} <= set(names))


def read_headed(path: Path, header: Line, lines: Sequence[Line], wanted: str | None, recording: Path | None) -> Tier:
    """Give the labels under a ``header``. ``wanted`` names their column, or a value in a column called ``tier``."""
    names = [name.lower() for name in header.cells]
    rows = _of_recording(path, _once_each(rows_under(path, header, lines)), recording)
    start = _time_column(names, _STARTS)
    if start is None:
        raise NotLabels(path, "its times are in samples or frames; export them in seconds")
    text_column = _text_column(path, header, rows, wanted)
    duration = _time_column(names, _DURATIONS)
    end = _time_column(names, _ENDS if duration else (*_ENDS, *_OTHER_ENDS))
    offset = _time_column(names, _OFFSETS)
    unescape = unescape_sonic if tuple(header.cells) == SONIC_HEADER else str
    tiers: dict[str | None, list[Label]] = {}
    for row in rows:
        # DAS gives a class that has no occurrence a row with no times.
        if start.name == "start_seconds" and row.cells.get(start.name, "").lower() in _UNDEFINED:
            continue
        first = start.seconds(row)
        last = end.seconds(row) if end else first + (duration.seconds(row) if duration else 0)
        # In a table of several files, Raven's times run on from one file to the next.
        earlier = first - offset.seconds(row) if offset else 0
        text = class_name(unescape(unguard_formula(row.cells.get(text_column, ""))))
        label = Label(path, row.line, first - earlier, last - earlier, text)
        tiers.setdefault(row.cells.get("tier"), []).append(label)
    is_praats = "tmin" in names
    if "tier" in names and text_column != "tier" and (is_praats or wanted in tiers.keys() - {None}):
        return choose_tier(path, [Tier(class_name(name or ""), labels) for name, labels in tiers.items()], wanted)
    is_chosen = wanted is not None and text_column == wanted.lower()
    return Tier(wanted if is_chosen else None, [label for labels in tiers.values() for label in labels])


def _letters(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name)


def _time_column(names: Sequence[str], patterns: Sequence[str]) -> _TimeColumn | None:
    """Find a column by its whole name, or else by the words after the first, as in ``word_start``."""
    whole = [_letters(name) for name in names]
    later_words = [_letters(re.sub(r"^[^\W_]+", "", name)) for name in names]
    for spellings, usable in ((whole, patterns), (later_words, patterns[:2])):
        for pattern in usable:
            for name, spelling in zip(names, spellings, strict=True):
                if match := re.fullmatch(f"(?:time|t)?(?:{pattern})(?:time)?{_UNIT}", spelling):
                    return _TimeColumn(name, 1000 if match["milliseconds"] else 1)
    return None


def _text_column(path: Path, header: Line, rows: Sequence[Row], wanted: str | None) -> str:
    """Find the column of the labels by its name. One that is only likely gets a warning."""
    names = [name.lower() for name in header.cells]
    if wanted is not None and wanted.lower() in names:
        return wanted.lower()
    filled = [name for name in names if any(row.cells.get(name) for row in rows) or not rows]
    for pattern in _NAMES:
        if named := [name for name in filled if re.fullmatch(pattern, name)]:
            return _only_column(path, named)
    others = [name for name in filled if _letters(name) not in _FILES and not _BOOKKEEPING.fullmatch(_letters(name))]
    likely = [name for name in others if _PARTS_OF_NAMES.search(name)]
    with_text = [name for name in others if _has_text(rows, name)]
    if not likely and not with_text:
        raise NotLabels(path, "no column has labels in it; call theirs label, or name it with tier=")
    column = _only_column(path, likely or with_text)
    if len(filled) > 3:  # which leaves room for another
        logger.warning("%s", FileError(path, f"the column '{column}' is taken as the labels; tier= chooses another"))
    return column


def _only_column(path: Path, columns: Sequence[str]) -> str:
    if len(columns) > 1:
        raise FileError(path, f"several columns could be the labels; choose with tier= from {', '.join(columns)}")
    return columns[0]


def _has_text(rows: Sequence[Row], column: str) -> bool:
    cells = (row.cells.get(column, "") for row in rows)
    return any(cell.lower() not in _UNDEFINED and parse_time(cell) is None for cell in cells)


def _once_each(rows: list[Row]) -> list[Row]:
    """Raven lists a selection once for each of its views and channels."""
    if not all("selection" in row.cells and "view" in row.cells for row in rows):
        return rows
    selections: dict[tuple[str | None, ...], Row] = {}
    for row in rows:
        selections.setdefault((row.cells["selection"], row.cells.get("begin time (s)")), row)
    return list(selections.values())


def _of_recording(path: Path, rows: list[Row], recording: Path | None) -> list[Row]:
    """Where a table has the labels of several recordings, give only this one's."""
    column = next((name for row in rows[:1] for name in row.cells if _letters(name) in _FILES), None)
    if column is None:
        return rows
    files: list[str] = []
    for row in rows:  # a name may stand only in its first row
        files.append(unguard_formula(row.cells.get(column, "")) or (files[-1] if files else ""))
    paths = {file: PureWindowsPath(class_name(file).casefold()) for file in files}  # which takes either kind of slash
    own = {paths[file] for file in paths if recording and _is_named(recording, paths[file].name)}
    are_files = own or any(other.suffix for other in paths.values())
    if len(set(paths.values())) < 2 or not are_files:
        return rows
    if len(own) != 1:
        raise FileError(path, f"it has the labels of {len(paths)} recordings; give each its own file")
    return [row for row, file in zip(rows, files, strict=True) if paths[file] in own]


def _is_named(recording: Path, name: str) -> bool:
    return name in (class_name(recording.name).casefold(), class_name(recording.stem).casefold())
