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
    # Escapes keep a name that is not UTF-8 valid JSON, and let Python's os.fsencode get its bytes back.
    return json.dumps(value, allow_nan=False) + "\n"


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_spreadsheet_cell(value) for value in row] for row in rows)
    return buffer.getvalue()


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    return guard_formula(printable(value))


def as_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: Sequence[int] = ()) -> str:
    """Aligned columns that are never wrapped or cut, so that a path can be copied. ``left`` lists the text columns."""
    cells = [[printable("" if value is None else str(value)) for value in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, text: str) -> str:
        gap = " " * (widths[column] - cell_len(text))
        return text + gap if column in left else gap + text

    return "".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() + "\n" for row in cells)


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return (f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)) + f":{tenths / 10:04.1f}"
