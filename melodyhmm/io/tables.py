"""Text tables, as people, spreadsheets and other programs save them.

The ``csv`` module is not used for reading, because it lets one stray quotation mark swallow every row after it, and
Audacity and Sonic Visualiser write such marks as they are.
"""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, read_text

BLANKS = " "  # as a delimiter, this stands for any run of spaces and tabs
LINES_ABOVE_HEADER = 20  # a header is looked for in this many lines, since titles and comments may come first
DELIMITERS = "\t;|,"
_LINES_SAMPLED = 200  # the delimiter is chosen from this many lines
_MOST_LINES_IN_A_CELL = 50  # a quotation mark that does not close within this many lines is a stray one
# Seconds and hertz need no thousands separator, so a lone comma is a decimal one.
_NUMBER = re.compile(r"[-+\u2212]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:([0-9]{1,4}):)?([0-9]{1,6}):([0-5]?[0-9](?:[.,][0-9]*)?)")


class TableLine(NamedTuple):
    """A line of a table, cut into cells. If a quoted cell has line breaks in it, this holds all of its lines."""

    number: int  # counted from 1
    text: str
    cells: list[str]  # without the blanks around them, and without the empty ones at the end


class Row(NamedTuple):
    """A line whose cells have their columns' names, and which knows its place in its file."""

    path: PathLike
    line: int
    cells: dict[str, str]  # by column name in lower case

    def error(self, problem: str) -> FileError:
        """Make an error that names this row's file and line."""
        return FileError(self.path, f"line {self.line}: {problem}")

    def span(self) -> tuple[float, float]:
        """Return the columns ``start`` and ``end``, in seconds."""
        start = self.seconds("start")
        end = self.seconds("end")
        if start < 0:
            raise self.error(f"the start, {start:g}, is before the recording's")
        if end <= start:
            raise self.error(f"the end, {end:g}, is not after the start, {start:g}")
        return start, end

    def seconds(self, column: str) -> float:
        """Read the cell in a column as a time, or refuse it."""
        text = self.cells.get(column, "")
        seconds = parse_time(text)
        if seconds is None:
            raise self.error(f"{column} is '{text[:40]}', which is not a time such as 12.5 or 1:02.5")
        return seconds


def parse_number(text: str) -> float | None:
    """Read a finite number, with a decimal point or comma. Anything else gives ``None``."""
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", ".").replace("\u2212", "-"))
    return number if math.isfinite(number) else None


def parse_time(text: str) -> float | None:
    """Read a number, ``m:ss`` or ``h:mm:ss`` as seconds. Anything else gives ``None``."""
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return parse_number(text)
    hours, minutes, seconds = clock.groups("0")
    return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))


def count_times(cells: Sequence[str]) -> int:
    """Count the cells that are numbers or clock times."""
    return sum(parse_time(cell) is not None for cell in cells)


def is_comment(cell: str) -> bool:
    """Check whether a line's first cell starts a comment. A spreadsheet's error, such as ``#DIV/0!``, does not."""
    return cell.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cell)


def delimiter_of(lines: Sequence[str]) -> str:
    """Guess a table's delimiter, as the one that yields the most cells with numbers in its first lines."""
    sample = lines[:_LINES_SAMPLED]
    counts = {delimiter: _numbers_set_apart(sample, delimiter) for delimiter in DELIMITERS}
    best = max(counts, key=lambda delimiter: counts[delimiter])
    # Blanks split a line wherever tabs do, and in more places, so they win only by a wide margin.
    return BLANKS if _numbers_set_apart(sample, BLANKS) > 1.5 * counts[best] else best


def _numbers_set_apart(lines: Sequence[str], delimiter: str) -> int:
    """Score a delimiter: count the cells that are times, up to two a line, in the lines that it splits at all."""
    count = 0
    for line in lines:
        cells = split_cells(line, delimiter)
        if len(cells) > 1:
            count += min(2, count_times(cells))
    return count


def split_lines(lines: Sequence[str], delimiter: str) -> Iterator[TableLine]:
    """Split a table's lines into cells, and skip the empty lines. Lines that a quoted cell spans are joined."""
    first = 0
    while first < len(lines):
        end = _end_of_row(lines, first, delimiter)
        text = "\n".join(lines[first:end])
        if cells := split_cells(text, delimiter):
            yield TableLine(first + 1, text, cells)
        first = end


def split_cells(text: str, delimiter: str) -> list[str]:
    """Cut a row into cells. Quotation marks are taken off only where they enclose a whole cell."""
    if delimiter == BLANKS:
        text = re.sub(r"[ \t]+", " ", text.strip())
    if '"' in text:
        found = _cell_pattern(delimiter).findall(text)
        cells = [quoted.replace('""', '"') or plain for quoted, plain in found]
    else:
        cells = text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Compile the pattern of one cell, with a group for its text if it is quoted, and another if it is plain.

    Inside quotation marks, spreadsheets double another, and Sonic Visualiser takes it after a backslash.
    """
    mark = re.escape(delimiter)
    return re.compile(rf'(?: *"((?:\\"|""|[^"])*)" *?|([^{mark}]*))(?:{mark}|\Z)')


def _end_of_row(lines: Sequence[str], first: int, delimiter: str) -> int:
    """Find where the row that starts at ``lines[first]`` ends, and return the index of the line after it.

    A row is usually one line. An odd number of quotation marks may open a cell with line breaks in it, and the row then
    runs to the line that closes the cell. But the mark may be a stray one, in which case the row is one line after all.
    It is taken as stray if it does not close soon, if a line with two times (a row of its own) comes first, or if
    joining the lines would leave a line break outside the quotation marks.
    """
    if lines[first].count('"') % 2 == 0:
        return first + 1
    for last in range(first + 1, min(len(lines), first + _MOST_LINES_IN_A_CELL)):
        unquoted = lines[last].partition('"')[0]
        if count_times(split_cells(unquoted, delimiter)) >= 2:
            break
        if lines[last].count('"') % 2 == 1:
            found = _cell_pattern(delimiter).findall("\n".join(lines[first : last + 1]))
            if any("\n" in plain for _, plain in found):
                break
            return last + 1
    return first + 1


def read_table(path: PathLike, required: Sequence[str]) -> list[Row]:
    """Return the rows under the first line that names the ``required`` columns, in any letter case."""
    lines = read_text(path).split("\n")
    for number, text in enumerate(lines[:LINES_ABOVE_HEADER], 1):
        for delimiter in DELIMITERS:
            header = TableLine(number, text, split_cells(text, delimiter))
            if set(required) <= {name.lower() for name in header.cells}:
                return rows_under(path, header, list(split_lines(lines, delimiter)))
    raise FileError(path, f"no header line with the columns {', '.join(required)}")


def has_row_names(header: Sequence[str], first_row: TableLine) -> bool:
    """Check whether a table has R's row names: an extra first column of quoted numbers, which the header lacks."""
    return len(first_row.cells) == len(header) + 1 and first_row.text.startswith('"1"')


def rows_under(path: PathLike, header: TableLine, lines: Sequence[TableLine]) -> list[Row]:
    """Turn the ``lines`` below the ``header`` into rows whose cells are keyed by their columns' names in lower case.

    Repeats of the header, which joining files leaves, are skipped. ``FileError`` is raised if the header names a column
    twice, or a line has more cells than the header.
    """
    names = [name.lower() for name in header.cells]
    below = [line for line in lines if line.number > header.number]
    if below and has_row_names(names, below[0]):
        names.insert(0, "")
    if any(name and names.count(name) > 1 for name in names):
        raise FileError(path, "the header names a column twice")
    rows = []
    for line in below:
        if [cell.lower() for cell in line.cells] == names:
            continue
        row = Row(path, line.number, dict(zip(names, line.cells, strict=False)))
        if len(line.cells) > len(names):
            raise row.error("more cells than the header has; with decimal commas, put semicolons between cells")
        rows.append(row)
    return rows
