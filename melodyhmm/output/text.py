"""Values as JSON, CSV and aligned tables. Users' own text (file names, queries, class names) stays text in each."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich.cells import cell_len

from melodyhmm.errors import printable
from melodyhmm.io.escaping import guard_formula


def as_json(value: Any) -> str:
    """Write a value as one line of JSON, in ASCII."""
    # Escapes keep a name that is not UTF-8 valid JSON, and let Python's os.fsencode get its bytes back.
    return json.dumps(value, allow_nan=False) + "\n"


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as CSV, in which no text can be taken for a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([_spreadsheet_cell(value) for value in row])
    return buffer.getvalue()


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    return guard_formula(printable(value))


def as_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: Sequence[int] = ()) -> str:
    """Write rows in aligned columns, which are never wrapped or cut, so that a path can be copied.

    The columns whose numbers are in ``left`` are aligned to the left, and the others to the right. ``None`` is blank.
    """
    lines = [[_table_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    text = []
    for line in lines:
        padded = [_padded(cell, widths[column], column in left) for column, cell in enumerate(line)]
        text.append("  ".join(padded).rstrip() + "\n")
    return "".join(text)


def _table_cell(value: Any) -> str:
    return "" if value is None else printable(str(value))


def _padded(cell: str, width: int, to_the_left: bool) -> str:
    """Fill a cell with spaces to a width in the terminal, where some characters take two columns."""
    gap = " " * (width - cell_len(cell))
    return cell + gap if to_the_left else gap + cell


def clock(seconds: float) -> str:
    """Write a time to a tenth of a second, as ``1:23.5``, or from one hour on as ``1:02:03.5``."""
    minutes, tenths = divmod(round(seconds * 10), 600)
    if minutes < 60:
        return f"{minutes}:{tenths / 10:04.1f}"
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{tenths / 10:04.1f}"
