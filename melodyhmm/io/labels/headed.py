"""Reading tables of labels that have a header: spreadsheets, Raven's selection tables, DAS's annotations and more.

Programs name their columns differently, so the columns of times and of labels are found by patterns. A stretch is a
label with a start and an end, and a point is one with a single time. Raven and DAS (Deep Audio Segmenter) are programs
for annotating animal sounds.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.escaping import unescape_sonic, unguard_formula
from melodyhmm.io.labels.label import Label, NotLabels, Tier, choose_tier, class_name
from melodyhmm.io.tables import Row, TableLine, count_times, parse_time, rows_under

SONIC_HEADER = ("time", "value", "duration", "label")  # as we write it; Sonic Visualiser's own is in capitals
# These match a column's name in lower case, with its letters alone. "Begin Time (s)" is "begintimes".
_UNIT = r"(?:in)?(?:(?P<seconds>|s|secs?|seconds?|[hm]*ss\w*)|(?P<milliseconds>ms|msecs?|millis\w*))"
# Each tuple has the patterns for one kind of column. They are tried in order, so the least ambiguous comes first.
_STARTS = ("start", "begin|beginning|onset|xmin|tmin", "from", "time|timestamp")
_ENDS = ("end", "stop|finish|xmax|tmax")
_DURATIONS = ("duration", "dur|length|delta")
_OTHER_ENDS = ("offset|to",)  # beside a duration, these may mean something else
_OFFSETS = ("fileoffset",)  # Raven's "File Offset (s)"
_IN_SAMPLES = re.compile(r"(?:start|begin|onset|end|stop|offset)?(?:samples?|frames?)")
_FILES = ("file", "filename", "beginfile", "beginpath", "recording", "audio", "audiopath", "notatedpath", "soundfiles")
# The whole names of a column of labels, the preferred first; then words that may be part of such a name.
_NAMES = ("label", "labels|annotation", "name|class|figure|text|category|species|syllable|type|tag")
_PARTS_OF_NAMES = re.compile("label|class|figure|category|species|syllable|type")
_BOOKKEEPING = re.compile(r"|view|channel|tier|\w*(?:file|path|date|datetime)")
_UNDEFINED = ("", "nan")
logger = logging.getLogger(__name__)


class _TimeColumn(NamedTuple):
    """A column of times, with the number of its units in a second."""

    name: str  # as in a `Row`
    per_second: int

    def seconds(self, row: Row) -> float:
        """Read a row's cell in this column as seconds. A clock time is never in milliseconds."""
        if ":" in row.cells.get(self.name, ""):
            return row.seconds(self.name)
        return row.seconds(self.name) / self.per_second


class _TimeColumns(NamedTuple):
    """The columns that say when each row's label is. With neither ``end`` nor ``duration``, the labels are points."""

    start: _TimeColumn
    end: _TimeColumn | None
    duration: _TimeColumn | None
    file_offset: _TimeColumn | None  # Raven's column of the start within the row's own file

    def stretch(self, row: Row) -> tuple[float, float]:
        """Return the start and the end of a row's label, in seconds from the start of its recording."""
        start = self.start.seconds(row)
        if self.end:
            end = self.end.seconds(row)
        elif self.duration:
            end = start + self.duration.seconds(row)
        else:
            end = start
        # In a table of several files, Raven's times run on from one file to the next.
        earlier_files = start - self.file_offset.seconds(row) if self.file_offset else 0
        return start - earlier_files, end - earlier_files


def is_header(cells: Sequence[str]) -> bool:
    """Check whether a line is a header: it has several cells, no number, and names a column of starts or of samples."""
    names = [cell.lower() for cell in cells]
    has_starts = _time_column(names, _STARTS) is not None
    has_samples = any(_IN_SAMPLES.fullmatch(_letters(name)) for name in names)
    return (has_starts or has_samples) and len(cells) > 1 and count_times(cells) == 0


def names_stretches(cells: Sequence[str]) -> bool:
    """Check whether a header has a column of ends or of durations."""
    names = [cell.lower() for cell in cells]
    return _time_column(names, (*_ENDS, *_DURATIONS, *_OTHER_ENDS)) is not None


def names_labels(cells: Sequence[str]) -> bool:
    """Check whether a header is that of a table of labels: it names a column of labels, or one of ends or durations.

    A table of melodyhmm's own search results (rank, start, end, file) has ends too. It counts only if somebody has
    added a column of labels.
    """
    names = [_letters(cell.lower()) for cell in cells]
    has_labels = any(re.fullmatch("|".join(_NAMES), name) for name in names)
    is_of_hits = {"rank", "start", "end", "file"} <= set(names)
    return has_labels or (names_stretches(cells) and not is_of_hits)


def read_headed(
    path: Path, header: TableLine, lines: Sequence[TableLine], wanted: str | None, recording: Path | None
) -> Tier:
    """Read the labels from a table that has a header.

    Args:
        path: The file, for messages.
        header: The line that names the columns.
        lines: The table's lines. Those up to the header are ignored.
        wanted: The user's ``tier=``, which names the column of labels, or a value in a column called ``tier``.
        recording: The recording whose rows are kept, if the table covers several.

    Returns:
        The labels. The tier's name is ``None`` unless a tier was chosen, or ``wanted`` named their column.

    Raises:
        NotLabels: If the times are in samples or frames, or no column could hold labels.
        FileError: If a row cannot be read, or it is unclear which column, tier or recording is meant.
    """
    names = [name.lower() for name in header.cells]
    rows = rows_under(path, header, lines)
    rows = _of_recording(path, _once_each(rows), recording)
    times = _time_columns(path, names)
    text_column = _text_column(path, names, rows, wanted)
    is_our_sonic_export = tuple(header.cells) == SONIC_HEADER

    by_tier: dict[str | None, list[Label]] = {}
    for row in rows:
        # DAS gives a class that has no occurrence a row with no times.
        if times.start.name == "start_seconds" and row.cells.get("start_seconds", "").lower() in _UNDEFINED:
            continue
        start, end = times.stretch(row)
        text = unguard_formula(row.cells.get(text_column, ""))
        if is_our_sonic_export:
            text = unescape_sonic(text)
        label = Label(path, row.line, start, end, class_name(text))
        by_tier.setdefault(row.cells.get("tier"), []).append(label)

    has_tier_column = "tier" in names and text_column != "tier"
    is_praats = "tmin" in names
    is_tier_wanted = wanted is not None and wanted in by_tier
    if has_tier_column and (is_praats or is_tier_wanted):
        tiers = [Tier(class_name(name or ""), labels) for name, labels in by_tier.items()]
        return choose_tier(path, tiers, wanted)
    all_labels = [label for labels in by_tier.values() for label in labels]
    is_column_wanted = wanted is not None and text_column == wanted.lower()
    return Tier(wanted if is_column_wanted else None, all_labels)


def _letters(name: str) -> str:
    """Keep only the letters of a column's name."""
    return re.sub(r"[\W\d_]", "", name)


def _time_columns(path: Path, names: Sequence[str]) -> _TimeColumns:
    """Find the columns of times among a header's ``names``, which are in lower case."""
    start = _time_column(names, _STARTS)
    if start is None:
        raise NotLabels(path, "its times are in samples or frames; export them in seconds")
    duration = _time_column(names, _DURATIONS)
    end = _time_column(names, _ENDS if duration else (*_ENDS, *_OTHER_ENDS))
    return _TimeColumns(start, end, duration, _time_column(names, _OFFSETS))


def _time_column(names: Sequence[str], patterns: Sequence[str]) -> _TimeColumn | None:
    """Find the column whose name matches one of the ``patterns``, with its unit, or return ``None``.

    Whole names are tried first. Failing that, each name is tried without its first word, so that ``word_start`` matches
    ``start``. That looser test uses only the first two patterns, which are the least ambiguous.
    """
    whole_names = {name: _letters(name) for name in names}
    later_words = {name: _letters(re.sub(r"^[^\W_]+", "", name)) for name in names}
    return _first_match(whole_names, patterns) or _first_match(later_words, patterns[:2])


def _first_match(spellings: dict[str, str], patterns: Sequence[str]) -> _TimeColumn | None:
    """Return the first column that matches the earliest of the ``patterns``, or ``None``.

    ``spellings`` maps each column's name to the letters that are matched. A pattern may have "t" or "time" before it,
    and "time" and a unit after it: ``start`` matches ``tstart`` and ``starttimems``.
    """
    for pattern in patterns:
        for name, spelling in spellings.items():
            if match := re.fullmatch(f"(?:time|t)?(?:{pattern})(?:time)?{_UNIT}", spelling):
                return _TimeColumn(name, 1000 if match["milliseconds"] else 1)
    return None


def _text_column(path: Path, names: Sequence[str], rows: Sequence[Row], wanted: str | None) -> str:
    """Choose the column that holds the labels' text, and return its name.

    The column that the user ``wanted`` comes first. Of those that are not empty, next comes one with a usual name such
    as "label", then one with such a word in its name, and last one that has text in its cells. The last two are
    guesses, and get a warning if the table has other columns to choose from.

    Raises:
        NotLabels: If no column could hold labels.
        FileError: If several are equally likely.
    """
    if wanted is not None and wanted.lower() in names:
        return wanted.lower()
    filled = [name for name in names if not rows or _is_filled(rows, name)]
    for pattern in _NAMES:
        if named := [name for name in filled if re.fullmatch(pattern, name)]:
            return _only_column(path, named)
    others = [name for name in filled if not _is_bookkeeping(name)]
    likely = [name for name in others if _PARTS_OF_NAMES.search(name)]
    with_text = [name for name in others if _has_text(rows, name)]
    if not likely and not with_text:
        raise NotLabels(path, "no column has labels in it; call theirs label, or name it with tier=")
    column = _only_column(path, likely or with_text)
    if len(filled) > 3:  # more than a start, an end and the chosen column
        logger.warning("%s", FileError(path, f"the column '{column}' is taken as the labels; tier= chooses another"))
    return column


def _is_filled(rows: Sequence[Row], column: str) -> bool:
    return any(row.cells.get(column) for row in rows)


def _is_bookkeeping(name: str) -> bool:
    """Check whether a column tells where or when a label was made, and so cannot hold the labels."""
    letters = _letters(name)
    return letters in _FILES or _BOOKKEEPING.fullmatch(letters) is not None


def _only_column(path: Path, columns: Sequence[str]) -> str:
    """Return the one column that could be the labels, or ask the user to choose among several."""
    if len(columns) > 1:
        raise FileError(path, f"several columns could be the labels; choose with tier= from {', '.join(columns)}")
    return columns[0]


def _has_text(rows: Sequence[Row], column: str) -> bool:
    """Check whether any cell of a column is something other than a time, a number or a missing value."""
    cells = (row.cells.get(column, "") for row in rows)
    return any(cell.lower() not in _UNDEFINED and parse_time(cell) is None for cell in cells)


def _once_each(rows: list[Row]) -> list[Row]:
    """Keep one row for each of Raven's selections, which it lists once for each view and channel."""
    if not all("selection" in row.cells and "view" in row.cells for row in rows):
        return rows
    selections: dict[tuple[str | None, ...], Row] = {}
    for row in rows:
        selection = (row.cells["selection"], row.cells.get("begin time (s)"))
        selections.setdefault(selection, row)
    return list(selections.values())


def _of_recording(path: Path, rows: list[Row], recording: Path | None) -> list[Row]:
    """Keep only the rows of one ``recording``, if a table has the labels of several.

    A table covers several if its column of files has two or more distinct values, and they look like files: one has a
    suffix, or is the recording's name. ``FileError`` is raised unless exactly one of them is the recording.
    """
    file_columns = [name for name in rows[0].cells if _letters(name) in _FILES] if rows else []
    if not file_columns:
        return rows
    files = _file_of_each_row(rows, file_columns[0])
    paths = {file: PureWindowsPath(class_name(file).casefold()) for file in files}  # which takes either kind of slash
    distinct = set(paths.values())
    own = {other for other in distinct if recording and _is_named(recording, other.name)}
    are_files = bool(own) or any(other.suffix for other in distinct)
    if len(distinct) < 2 or not are_files:
        return rows
    if len(own) != 1:
        raise FileError(path, f"it has the labels of {len(paths)} recordings; give each its own file")
    return [row for row, file in zip(rows, files, strict=True) if paths[file] in own]


def _file_of_each_row(rows: Sequence[Row], column: str) -> list[str]:
    """Read a column of files' names. A name may stand only in its first row, so an empty cell repeats the one above."""
    files = []
    file = ""
    for row in rows:
        file = unguard_formula(row.cells.get(column, "")) or file
        files.append(file)
    return files


def _is_named(recording: Path, name: str) -> bool:
    """Check whether ``name``, which is case-folded, is a recording's name with or without its suffix."""
    return name in (class_name(recording.name).casefold(), class_name(recording.stem).casefold())
