"""Reading tables of labels that have no header: Audacity's, Sonic Visualiser's and ``.lab`` files.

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

A table is "verbatim" if its labels stand exactly as they were typed, as Audacity writes them. In any other table, a
label may be in quotation marks, or have an apostrophe in front so that a spreadsheet does not run it as a formula.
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
_SLACK_SECONDS = 0.05  # a label may run this far into the next without counting as an overlap
_ROUNDING_SECONDS = 0.002  # a length may differ by this much from its end minus its start
_HTK_UNITS_A_SECOND = 10_000_000
_LONGEST_SECONDS = 24 * 3600  # the longest recording; a larger end time must be in smaller units
logger = logging.getLogger(__name__)


class _ColumnNames(NamedTuple):
    """The header that a table would have had. One with neither ``end`` nor ``duration`` has points."""

    names: tuple[str, ...]
    is_guess: bool = False  # whether the names are uncertain, so that the user must be warned


_AUDACITY = ("start", "end", "label")
_INSTANTS = ("start", "label")
_TIME_VALUES = ("start", "value", "label")
_REGIONS = ("start", "value", "duration", "label")
_WITH_LENGTHS = ("start", "end", "length", "label")
_NOTES = ("start", "value", "duration", "level", "label")
_BOXES = ("start", "end", "lowest", "highest", "label")


def read_headless(path: Path, lines: Sequence[TableLine], delimiter: str) -> list[Label]:
    """Read a label from each line of a table, after working out what its columns are.

    Args:
        path: The file. Its suffix helps to tell the format.
        lines: The table's rows, without titles or comments.
        delimiter: What separates the cells. A table is read verbatim if that is blanks, or is tabs in a file that is
            not called ``.csv`` or ``.tsv``.

    Raises:
        NotLabels: If the table has only numbers, and none of them seem to be labels.
        FileError: If the columns are unclear, or a row does not fit them.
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
        if line.cells and line.cells[0] != "\\":  # a backslash starts a line with the frequencies of the label above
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
    """Work out which of the layouts in the module's docstring a table has, or raise ``FileError`` if that is unclear.

    The count of numbers before the label narrows the choice. Then nine decimals show which columns Sonic Visualiser
    wrote as times. Without those, the choice rests on whether the second column behaves like end times.
    """
    if not _is_numeric(lines, 0):
        raise FileError(path, f"its first column is not times; {_ADD_A_HEADER}")
    if not _is_numeric(lines, 1):
        if any(len(line.cells) > 2 for line in lines):
            raise FileError(path, _UNCLEAR)
        return _ColumnNames(_INSTANTS)
    numbers = _numbers_before_labels(path, lines, is_verbatim)
    is_layer = _has_nine_decimals(lines, 0)  # the table is a layer that Sonic Visualiser exported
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
    """Count the columns before the last in a table of only numbers, or raise ``NotLabels`` if the last is not labels.

    Labels can be numbers, such as those of classes. With three columns, the last must be whole numbers or the table
    verbatim, and the first two must look like times. With more, the last must be whole numbers, and the first must be
    written as Sonic Visualiser writes times.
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

    They are start, end and length if the second column looks like ends and the third is the second minus the first.
    They are guessed to be a region layer's time, value and duration if the second column does not look like ends, is
    all whole numbers, or has only one row. Anything else, such as start, end and a confidence, raises ``FileError``.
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
    """Return the numbers in the column at index ``place``. Other cells are skipped here, and refused when read."""
    numbers = (parse_time(line.cells[place]) for line in lines if place < len(line.cells))
    return [number for number in numbers if number is not None]


def _is_numeric(lines: Sequence[TableLine], place: int) -> bool:
    """Check whether at least half of the lines have a number in one column."""
    return 2 * len(_column(lines, place)) >= len(lines)


def _has_nine_decimals(lines: Sequence[TableLine], place: int) -> bool:
    """Check whether every cell of one column is written as Sonic Visualiser writes a time."""
    return all(place < len(line.cells) and re.fullmatch(r"-?[0-9]+\.[0-9]{9}", line.cells[place]) for line in lines)


def _have_equal_decimals(lines: Sequence[TableLine]) -> bool:
    """Check whether every cell of the first two columns has the same number of decimals, and at least one.

    A program writes starts and ends in one format, so this suggests that both columns are times.
    """
    decimals = {_count_decimals(cell) for line in lines for cell in line.cells[:2]}
    return len(decimals) == 1 and decimals != {0}


def _count_decimals(cell: str) -> int:
    pieces = re.split("[.,]", cell)
    return len(pieces[1]) if len(pieces) > 1 else 0


def _could_be_audacitys(lines: Sequence[TableLine]) -> bool:
    """Check whether a table of only numbers could be Audacity's labels, and not an analysis with a row for each frame.

    The first two columns must have the same decimals, and the rows must not come at even steps of time.
    """
    steps = {round(later - earlier, 2) for earlier, later in pairwise(_column(lines, 0))}
    are_even = len(lines) > 10 and len(steps) <= 2  # rounding can turn one step into two different values
    return _have_equal_decimals(lines) and not are_even


def _could_be_ends(lines: Sequence[TableLine], all_of_them: bool = False) -> bool:
    """Check whether the second column could be the end times of labels that start at the times in the first.

    At most half of the rows may end before they start, or none with ``all_of_them``. At most half may overlap the next.
    """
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
    """Check whether a file counts in whole units of 100 ns, as ``.lab`` files of HTK and singing synthesisers do."""
    if path.suffix.lower() != ".lab":
        return False
    are_whole = all(cell.isdecimal() for line in lines for cell in line.cells[:2])
    latest_end = max(_column(lines, 1), default=0)
    return are_whole and latest_end > _LONGEST_SECONDS


def _from_htk_units(label: Label) -> Label:
    return label._replace(start=label.start / _HTK_UNITS_A_SECOND, end=label.end / _HTK_UNITS_A_SECOND)
