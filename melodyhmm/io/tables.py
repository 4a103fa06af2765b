"""CSV tables and Audacity label files, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, read_head, read_text

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 20
_TWO_TIMES = re.compile(rb"(?:^|[\r\n])[ \x80-\xff]*[0-9][0-9.,:eE+-]*[ \t]+[0-9][0-9.,:eE+-]*(?:\s|$)")


class Row(NamedTuple):
    path: PathLike
    line: int
    cells: dict[str, str]  # by column name in lower case

    def error(self, problem: str) -> FileError:
        return FileError(self.path, f"line {self.line}: {problem}")

    def span(self) -> tuple[float, float]:
        """The columns ``start`` and ``end``, in seconds."""
        start, end = (self.seconds(column) for column in ("start", "end"))
        if end <= start:
            raise self.error(f"the end, {end:g}, is not after the start, {start:g}")
        return start, end

    def is_point(self) -> bool:
        return self.seconds("start") == self.seconds("end")

    def seconds(self, column: str) -> float:
        text = self.cells.get(column, "")
        # Seconds need no thousands separator, so a lone comma is a decimal one.
        is_number = re.fullmatch(r"\+?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?", text, re.IGNORECASE)
        if is_number and math.isfinite(seconds := float(text.replace(",", "."))):
            return seconds
        raise self.error(f"{column} is '{text}', which is not a number of seconds such as 12.5")


def read_table(path: PathLike, required: Sequence[str]) -> list[Row]:
    """The rows under the first line that names the ``required`` columns, whatever its delimiter and letter case."""
    lines = read_text(path).split("\n")
    try:
        for above, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
            for delimiter in _DELIMITERS:
                header = [
                    name.strip().lower()
                    for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
                if set(required) <= set(header):
                    return _rows(path, header, "\n".join(lines[above + 1 :]), delimiter, above + 1)
    except csv.Error as error:
        raise FileError(path, f"not a CSV table: {error}") from None
    raise FileError(path, f"no header line with the columns {', '.join(required)}")


def _rows(path: PathLike, header: list[str], body: str, delimiter: str, lines_before: int) -> list[Row]:
    while not header[-1]:
        header.pop()
    if len(names := [name for name in header if name]) != len(set(names)):
        raise FileError(path, "the header names a column twice")
    reader, rows = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True), []
    for cells in ([cell.strip() for cell in cells] for cells in reader):
        row = Row(path, lines_before + reader.line_num, dict(zip(header, cells, strict=False)))
        if any(cells[len(header) :]):
            raise row.error("more cells than the header has; with decimal commas, put semicolons between cells")
        if any(cells) and [cell.lower() for cell in cells[: len(header)]] != header:
            rows.append(row)
    return rows


def holds_labels(path: PathLike) -> bool:
    """Whether there is such a file, with a line that starts with two times. Lyrics and notes to oneself have none."""
    try:
        return bool(_TWO_TIMES.search(read_head(path).replace(b"\0", b"")))
    except FileError:
        return False


def read_labels(path: PathLike) -> list[Row]:
    """An Audacity label file, as rows with the columns ``start``, ``end`` and ``label``."""
    return [
        Row(path, number, dict(zip(("start", "end", "label"), [*_fields(line), "", ""], strict=False)))
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip() and not line.startswith("\\")  # those lines give a label's frequency range
    ]


def _fields(line: str) -> list[str]:
    """Only tabs and plain spaces part them: a no-break space lies inside a number."""
    fields = re.split(r"[ \t]+", line.strip(), maxsplit=2)
    is_quoted = all(len(field) > 1 and field[0] == field[-1] == '"' for field in fields)
    return [field[1:-1].replace('""', '"') for field in fields] if is_quoted else fields


def is_comment(cell: str) -> bool:
    """A spreadsheet's error, such as ``#DIV/0!``, is a value that went wrong."""
    return cell.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cell)
