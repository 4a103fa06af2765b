"""Tables of labels with no header: Audacity's, Sonic Visualiser's and ``.lab`` files.

The label comes last, and the numbers before it are one of these:

====================================  ================================
start, end                            Audacity, ``.lab``, spreadsheets
time, value                           a time-value layer: points
time, value, duration                 a region layer
time, value, duration, level          a note layer
start, end, lowest, highest           a box layer
====================================  ================================

Sonic Visualiser writes times with nine decimals and values with fewer, which tells its layers apart. Where a file has
lost that, the numbers themselves decide; and where they cannot, it is refused.
"""

import logging
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.escaping import unguard_formula
from melodyhmm.io.files import read_text
from melodyhmm.io.labels.label import Label, NotLabels, class_name
from melodyhmm.io.tables import BLANKS, Row, TableLine, parse_time, split_cells

_ADD_A_HEADER = "add a first line that names the columns, such as start,end,label or time,value,duration,label"
_UNCLEAR = f"it is not clear what each column is; {_ADD_A_HEADER}"
_SLACK_SECONDS = 0.05  # by which a label may run into the next, and not count as overlapping it
_ROUNDING_SECONDS = 0.002  # by which a length may differ from its end less its start
_HTK_UNITS_A_SECOND = 10_000_000
_LONGEST_SECONDS = 24 * 3600  # of a recording; a later end must be in smaller units
logger = logging.getLogger(__name__)


class _ColumnNames(NamedTuple):
    """The header that a table would have had. One with neither ``end`` nor ``duration`` has points."""

    names: tuple[str, ...]
    is_guess: bool = False  # of which the user is to be warned


_AUDACITY = ("start", "end", "label")
_INSTANTS = ("start", "label")
_TIME_VALUES = ("start", "value", "label")
_REGIONS = ("start", "value", "duration", "label")
_WITH_LENGTHS = ("start", "end", "length", "label")
_NOTES = ("start", "value", "duration", "level", "label")
_BOXES = ("start", "end", "lowest", "highest", "label")


def read_headless(path: Path, lines: Sequence[TableLine], delimiter: str) -> list[Label]:
    """Give the labels of ``lines``, all of which must be rows.

    A table of Audacity's kind is read verbatim, which means that its labels were neither quoted nor guarded.
    """
    is_verbatim = delimiter == BLANKS or (delimiter == "\t" and path.suffix.lower() not in (".csv", ".tsv"))
    if is_verbatim:
        lines = [line._replace(cells=_verbatim_cells(line)) for line in lines]
    columns = _name_columns(path, lines, is_verbatim)
    labels = [_label_of(path, line, columns.names, is_verbatim) for line in lines]
    if columns.is_guess:
        problem = f"its columns are taken as {', '.join(columns.names)}; to be sure, {_ADD_A_HEADER}"
        logger.warning("%s", FileError(path, problem))
    if _is_htk(path, lines):
        return [_from_htk_units(label) for label in labels]
    return labels


def read_audacity(path: Path) -> list[Label]:
    """Read a file that is known to have Audacity's columns, whatever its numbers and labels look like."""
    labels = []
    for number, text in enumerate(read_text(path).split("\n"), 1):
        line = TableLine(number, text, split_cells(text, "\t"))
        if line.cells and line.cells[0] != "\\":  # which starts the frequencies of the label above
            verbatim = line._replace(cells=_verbatim_cells(line))
            labels.append(_label_of(path, verbatim, _AUDACITY, is_verbatim=True))
    return labels


def _label_of(path: Path, line: TableLine, columns: Sequence[str], is_verbatim: bool) -> Label:
    """Read one row, whose cells have the names in ``columns``."""
    row = Row(path, line.number, dict(zip(columns, line.cells, strict=False)))
    if len(line.cells) > len(columns):
        raise row.error(f"a row must have {', '.join(columns)}, and this has more; or {_ADD_A_HEADER}")
    start = row.seconds("start")
    end = row.seconds("end") if "end" in columns else start
    if "duration" in columns:
        end = start + row.seconds("duration")
    text = row.cells.get("label", "")
    if not is_verbatim:
        text = unguard_formula(text)
    return Label(path, line.number, start, end, class_name(text))


def _verbatim_cells(line: TableLine) -> list[str]:
    """Cut a row of Audacity's kind into cells.

    Audacity quotes nothing, so a label keeps its quotation marks unless a spreadsheet has plainly added them.
    """
    text = line.text.strip()
    if text.startswith('"') or "\n" in text:
        return line.cells
    if text.count("\t") >= 2:
        return [cell.strip() for cell in text.split("\t")]
    # Only tabs and plain spaces part cells: a no-break space lies inside a number.
    cells = re.split(r"[ \t]+", text, maxsplit=2)
    if len(cells) == 3 and parse_time(cells[1]) is None and not re.match(r"[0-9#]", cells[1]):
        return re.split(r"[ \t]+", text, maxsplit=1)  # a point, whose label has several words
    if "\t" in text:
        return cells
    # Between spaces, a number with decimals is one more column, and not the start of the label.
    while number_and_rest := re.fullmatch(r"(-?[0-9]+[.,][0-9]+) +(.+)", cells[-1]):
        cells[-1:] = number_and_rest.groups()
    return cells


def _name_columns(path: Path, lines: Sequence[TableLine], is_verbatim: bool) -> _ColumnNames:
    """Decide what the columns are: by how many numbers come before the label, and then by how those are written."""
    if not _is_numeric(lines, 0):
        raise FileError(path, f"its first column is not times; {_ADD_A_HEADER}")
    if not _is_numeric(lines, 1):
        if any(len(line.cells) > 2 for line in lines):
            raise FileError(path, _UNCLEAR)
        return _ColumnNames(_INSTANTS)
    numbers = _numbers_before_labels(path, lines, is_verbatim)
    is_layer = _has_nine_decimals(lines, 0)  # of Sonic Visualiser's
    if is_layer and not _has_nine_decimals(lines, 1):
        if numbers == 2:
            return _ColumnNames(_TIME_VALUES)
        if numbers <= 4 and _has_nine_decimals(lines, 2):
            return _ColumnNames(_REGIONS if numbers == 3 else _NOTES)
    are_written_alike = numbers == 2 and is_verbatim and _have_equal_decimals(lines)
    if numbers == 2 and (is_layer or are_written_alike or _could_be_ends(lines)):
        return _ColumnNames(_AUDACITY)
    if numbers == 3:
        return _name_three_numbers(path, lines)
    if numbers == 4 and (is_layer or _could_be_ends(lines, all_of_them=True)):
        return _ColumnNames(_BOXES, is_guess=not is_layer)
    if numbers == 4 and all(0 <= level <= 1 for level in _column(lines, 3)):
        return _ColumnNames(_NOTES, is_guess=True)
    raise FileError(path, _UNCLEAR)


def _numbers_before_labels(path: Path, lines: Sequence[TableLine], is_verbatim: bool) -> int:
    """Count the columns of numbers that stand before the labels, in a table whose first two are numbers."""
    places_of_text = []
    for line in lines:
        for place, cell in enumerate(line.cells[2:], 2):
            if cell and parse_time(cell) is None:
                places_of_text.append(place)
    if places_of_text:
        return min(places_of_text)
    return _numbers_before_numeric_labels(path, lines, is_verbatim)


def _numbers_before_numeric_labels(path: Path, lines: Sequence[TableLine], is_verbatim: bool) -> int:
    """Count the columns before the last in a table of nothing but numbers, if that last one can be labels.

    It can if its numbers are whole, or if the table is Audacity's.
    """
    last = max(len(line.cells) for line in lines) - 1
    are_whole = all(line.cells[last].lstrip("+-").isdecimal() for line in lines if len(line.cells) > last)
    if last == 2 and (are_whole or is_verbatim):
        if _could_be_ends(lines) or _has_nine_decimals(lines, 0) or _could_be_audacitys(lines):
            return last
    elif last > 2 and are_whole and _has_nine_decimals(lines, 0):
        return last
    raise NotLabels(path, f"it has nothing but numbers; if some are labels, {_ADD_A_HEADER}")


def _name_three_numbers(path: Path, lines: Sequence[TableLine]) -> _ColumnNames:
    """Name the columns of a table with three numbers before each label.

    They are a region's, unless the second is the end and the third is a length or a confidence.
    """
    if not _could_be_ends(lines, all_of_them=True):
        return _ColumnNames(_REGIONS, is_guess=True)
    second_column = _column(lines, 1)
    rows = zip(_column(lines, 0), second_column, _column(lines, 2), strict=False)
    if all(abs(end - start - length) < _ROUNDING_SECONDS for start, end, length in rows):
        return _ColumnNames(_WITH_LENGTHS)
    # A region's value is often its class's number.
    if len(lines) == 1 or all(value.is_integer() for value in second_column):
        return _ColumnNames(_REGIONS, is_guess=True)
    raise FileError(path, _UNCLEAR)


def _column(lines: Sequence[TableLine], place: int) -> list[float]:
    """Give the numbers in one column. A cell that is none is passed over here, and refused when it is read."""
    numbers = (parse_time(line.cells[place]) for line in lines if place < len(line.cells))
    return [number for number in numbers if number is not None]


def _is_numeric(lines: Sequence[TableLine], place: int) -> bool:
    """Say whether at least half of the lines have a number in one column."""
    return 2 * len(_column(lines, place)) >= len(lines)


def _has_nine_decimals(lines: Sequence[TableLine], place: int) -> bool:
    """Say whether every cell of one column is written as Sonic Visualiser writes a time."""
    return all(place < len(line.cells) and re.fullmatch(r"-?[0-9]+\.[0-9]{9}", line.cells[place]) for line in lines)


def _have_equal_decimals(lines: Sequence[TableLine]) -> bool:
    """Say whether a program wrote the first two columns in one format, as it would two times."""
    decimals = {_count_decimals(cell) for line in lines for cell in line.cells[:2]}
    return len(decimals) == 1 and decimals != {0}


def _count_decimals(cell: str) -> int:
    pieces = re.split("[.,]", cell)
    return len(pieces[1]) if len(pieces) > 1 else 0


def _could_be_audacitys(lines: Sequence[TableLine]) -> bool:
    """Say whether the first two columns are written alike, and the rows do not come at an analysis's even steps."""
    steps = {round(later - earlier, 2) for earlier, later in pairwise(_column(lines, 0))}
    are_even = len(lines) > 10 and len(steps) <= 2  # rounding can make two steps of one
    return _have_equal_decimals(lines) and not are_even


def _could_be_ends(lines: Sequence[TableLine], all_of_them: bool = False) -> bool:
    """Say whether the second column is like ends: most of them, or all, follow their starts, and few pass the next."""
    spans = []
    for line in lines:
        times = [parse_time(cell) for cell in line.cells[:2]]
        numbers = [time for time in times if time is not None]
        if len(numbers) == 2:
            spans.append(numbers)
    spans.sort()
    backwards = sum(end < start for start, end in spans)
    overlaps = sum(end > next_start + _SLACK_SECONDS for (_, end), (next_start, _) in pairwise(spans))
    most_backwards = 0 if all_of_them else len(spans) / 2
    return backwards <= most_backwards and overlaps <= len(spans) / 2


def _is_htk(path: Path, lines: Sequence[TableLine]) -> bool:
    """Say whether a file counts in whole units of 100 ns, as the ``.lab`` files of HTK and singing synthesisers do."""
    if path.suffix.lower() != ".lab":
        return False
    are_whole = all(cell.isdecimal() for line in lines for cell in line.cells[:2])
    latest_end = max(_column(lines, 1), default=0)
    return are_whole and latest_end > _LONGEST_SECONDS


def _from_htk_units(label: Label) -> Label:
    return label._replace(start=label.start / _HTK_UNITS_A_SECOND, end=label.end / _HTK_UNITS_A_SECOND)
