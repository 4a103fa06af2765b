"""Results as text. Users' own text (file names, queries, class names) stays text in every format."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rich.cells import cell_len

from melodyhmm.errors import printable
from melodyhmm.results.hit import Hit, Hits

_COLUMNS = ("query", "rank", "file", "start", "end", "score", "match", "transposition", "tempo", "chance", "track")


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
    # A spreadsheet runs a cell that starts like a formula, and one set to semicolons starts a new cell at each.
    pieces = printable(value).split(";")
    return ";".join(f"'{piece}" if piece.lstrip(' "').startswith(("=", "+", "-", "@")) else piece for piece in pieces)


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


def by_query(hits: Hits) -> dict[str, list[Hit]]:
    groups: dict[str, list[Hit]] = {query: [] for query in hits.queries}
    for hit in hits:
        groups.setdefault(hit.query, []).append(hit)
    return groups


def _hit_table(hits: Hits) -> str:
    sections = []
    for query, own in by_query(hits).items():
        title = f"{printable(query)}\n" + (f"heard: {hits.heard[query]}\n" if query in hits.heard else "")
        if not any(hit.match for hit in own):
            title += "no match; chance can explain these nearest places\n" if own else "no match\n"
        rows = [
            (
                hit.rank,
                "yes" if hit.match else "no",
                f"{hit.score:.2f}",
                clock(hit.start),
                clock(hit.end),
                None if hit.transposition is None else f"{round(hit.transposition, 1) + 0.0:+g}",
                None if hit.tempo is None else f"{hit.tempo:.2f}",
                hit.file + ("" if hit.track is None else f" (track {hit.track})"),
            )
            for hit in own
        ]
        header = ("rank", "match", "score", "start", "end", "key", "tempo", "file")
        sections.append(title + (as_table(header, rows, left=(1, 7)) if rows else ""))
    return "\n".join(sections)


def _hit_labels(hits: Hits) -> str:
    """Audacity's labels: start, end and text, with tabs between."""
    return "".join(
        f"{hit.start:.3f}\t{hit.end:.3f}\t{printable(f'{hit.query} #{hit.rank} in {hit.file}')}\n" for hit in hits
    )


def _hit_report(hits: Hits) -> str:
    from melodyhmm.results.report import html_report  # it needs matplotlib, which is slow to import

    return html_report(hits)


HIT_WRITERS: dict[str, Callable[[Hits], str]] = {
    "table": _hit_table,
    "json": lambda hits: as_json(hits.to_dict()),
    "csv": lambda hits: as_csv([_COLUMNS, *([getattr(hit, name) for name in _COLUMNS] for hit in hits)]),
    "audacity": _hit_labels,
    "html": _hit_report,
}
