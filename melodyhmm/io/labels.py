"""A recording's labels, from Audacity, Sonic Visualiser, Praat or ELAN, as rows of ``start``, ``end`` and ``label``."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from melodyhmm.errors import FileError, InputError, printable, suggestion
from melodyhmm.io.files import read_limited, read_text
from melodyhmm.io.notation.xml import LARGEST_XML, parse_xml
from melodyhmm.io.pitch_tracks import is_pitch_track, stem_of
from melodyhmm.io.tables import Row, holds_labels, is_comment, read_labels, read_table

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_LINES_ABOVE = 20
Tiers = dict[str, list[tuple[Any, Any, str]]]  # each one's starts and ends in seconds, and texts


def class_name(text: str) -> str:
    """Names that look the same are the same, though macOS and some editors store accents apart."""
    return unicodedata.normalize("NFC", text).strip()


class LabelFiles:
    """Finds each recording's labels: beside it, or in ``folder``, under its name with or without its suffix."""

    def __init__(self, root: Path, folder: Path | None = None) -> None:
        if folder is not None and not folder.is_dir():
            raise FileError(folder, "labels= must be a folder")
        self._root, self._folder, self._listings = root, folder, dict[Path, dict[str, Path]]()

    def of(self, recording: Path) -> Path | None:
        folders = [recording.parent]
        if self._folder:
            inside = recording.parent.relative_to(self._root) if self._root.is_dir() else Path()
            folders = [self._folder / inside, self._folder / self._root.name / inside, self._folder, *folders]
        names = [_key(stem + suffix) for suffix in _READERS for stem in (stem_of(recording), recording.name)]
        paths = (self._listing(folder).get(name) for folder in folders for name in names)
        return next((path for path in paths if path and _holds_regions(path)), None)

    def _listing(self, folder: Path) -> dict[str, Path]:
        if folder not in self._listings:
            self._listings[folder] = {_key(path.name): path for path in sorted(folder.glob("*"), reverse=True)}
        return self._listings[folder]


def _key(name: str) -> str:
    stem, dot, suffix = class_name(name).rpartition(".")
    return stem + dot + suffix.lower()


def _holds_regions(path: Path) -> bool:
    """Lyrics and notes to oneself have no times."""
    if path.suffix.lower() in (".textgrid", ".eaf"):
        return True
    if is_pitch_track(path) or not path.is_file() or not path.stat().st_size:
        return False
    if path.suffix.lower() == ".txt" and holds_labels(path):
        return True
    try:
        rows = [cells for _, cells in _cells(path) if _is_region(cells)]
        # A table of nothing but numbers is some analysis.
        return any(cell and not _is_number(cell) for cells in rows for cell in cells)
    except FileError:
        return path.suffix.lower() == ".csv"  # reading it then says what is wrong


def read_regions(path: Path, tier: str | None = None) -> list[Row]:
    """``tier`` chooses among those of a TextGrid or an ELAN file."""
    rows = _READERS[path.suffix.lower()](path, tier)
    return [row._replace(cells=row.cells | {"label": class_name(row.cells.get("label", ""))}) for row in rows]


def _is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def _is_region(cells: list[str]) -> bool:
    return len(cells) >= 3 and sum(_is_number(cell.strip(' "')) for cell in cells) >= 2


def _cells(path: Path) -> list[tuple[int, list[str]]]:
    lines = read_text(path).split("\n")
    head = lines[: 2 * _LINES_ABOVE]
    delimiter = next((mark for mark in "\t;," if any(_is_region(line.split(mark)) for line in head)), "\t")
    quoting = csv.QUOTE_NONE if delimiter == "\t" and path.suffix.lower() == ".txt" else csv.QUOTE_MINIMAL
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True, quoting=quoting)  # type: ignore[arg-type]
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise FileError(path, f"line {reader.line_num}: {error}") from None
    return [
        (line, cells) for line, cells in rows if any(cells) and not (cells[0].startswith("\\") or is_comment(cells[0]))
    ]


def _from_text(path: Path, _: str | None) -> list[Row]:
    """Audacity has start, end and label, and Sonic Visualiser's regions have time, value, duration and label."""
    rows = _cells(path)
    header = next((cells for _, cells in rows[:_LINES_ABOVE] if {"label"} < {cell.lower() for cell in cells}), None)
    if header and not any(map(_is_number, header)):
        names = {cell.lower() for cell in header}
        start = "start" if "start" in names else "time"
        if "end" in names or "duration" not in names:
            return [
                row._replace(cells=row.cells | {"start": row.cells.get(start, "")})
                for row in read_table(path, (start, "end", "label"))
            ]
        table = read_table(path, (start, "duration", "label"))
        return [
            _lasting(path, row.line, *(row.cells.get(name, "") for name in (start, "duration", "label")))
            for row in table
        ]
    if (
        rows
        and all(len(cells) >= 4 and all(map(_is_number, cells[:3])) for _, cells in rows)
        and any(cells[3] for _, cells in rows)
    ):
        return [_lasting(path, line, cells[0], cells[2], cells[3]) for line, cells in rows]
    if path.suffix.lower() == ".txt" and (holds_labels(path) or (rows and rows[0][1][0].startswith('"'))):
        return read_labels(path)
    for line, cells in rows:
        if any(cells[3:]):
            raise FileError(
                path, f"line {line}: a row must have start, end and label; or time, value, duration and label"
            )
    return [Row(path, line, dict(zip(("start", "end", "label"), cells, strict=False))) for line, cells in rows]


def _lasting(path: Path, line: int, start: str, duration: str, label: str) -> Row:
    row = Row(path, line, {"start": start, "duration": duration, "label": label})
    return row._replace(cells=row.cells | {"end": repr(row.seconds("start") + row.seconds("duration"))})


def _from_textgrid(path: Path, tier: str | None) -> list[Row]:
    from praatio.utilities.textgrid_io import parseTextgridStr

    text = read_text(path)
    try:
        grid = parseTextgridStr(text, includeEmptyIntervals=False)
        tiers = [(found["name"], found["entries"]) for found in grid["tiers"] if found["class"] == "IntervalTier"]
    except Exception:  # it raises whatever its expressions run into
        raise FileError(path, "not a TextGrid that Praat saved as text") from None
    name, entries = _chosen(path, tiers, tier)
    position, rows = max(0, text.find(f'"{name}"')), []
    line = text.count("\n", 0, position) + 1
    for start, end, label in entries:
        # The library keeps no line numbers, so each text is looked for in turn.
        if (found := text.find('"' + label.replace('"', '""'), position + 1)) > 0:
            line, position = line + text.count("\n", position, found), found
        rows.append(Row(path, line, {"start": str(start), "end": str(end), "label": label}))
    return rows


def _from_elan(path: Path, tier: str | None) -> list[Row]:
    from pympi.Elan import Eaf

    try:
        parse_xml(data := read_limited(path, LARGEST_XML))  # which refuses entities that expand without end
        with warnings.catch_warnings(action="ignore"):
            document = Eaf(str(path))
        tiers = [(name, _elan_entries(document, name)) for name in document.get_tier_names()]
    except FileError:
        raise
    except Exception as error:  # it raises plain exceptions
        raise FileError(path, str(error) if isinstance(error, InputError) else "not a file that ELAN saved") from None
    lines, line, position = {}, 1, 0
    for match in re.finditer(rb'ANNOTATION_ID="([^"]*)"', data):
        line, position = line + data.count(b"\n", position, match.start()), match.start()
        lines[match[1].decode(errors="replace")] = line
    rows = []
    for identifier, start, end, label in _chosen(path, tiers, tier)[1]:
        if start is None or end is None:
            raise FileError(
                path, f"line {lines.get(identifier, 1)}: the annotation has no time; align it, or choose a tier="
            )
        rows.append(
            Row(path, lines.get(identifier, 1), {"start": repr(start / 1000), "end": repr(end / 1000), "label": label})
        )
    return rows


def _elan_entries(document: Any, tier: str) -> list[tuple[str, int | None, int | None, str]]:
    """Each annotation's id, start and end in milliseconds, and text."""
    aligned, referring = document.tiers[tier][:2]
    entries = zip(referring or aligned, document.get_annotation_data_for_tier(tier), strict=True)
    return [(identifier, *entry[:3]) for identifier, entry in entries if entry[2] and entry[2].strip()]


def _chosen(path: Path, tiers: list[tuple[str, list]], wanted: str | None) -> tuple[str, list]:
    if wanted is None:
        if len(filled := [tier for tier in tiers if tier[1]]) > 1:
            raise FileError(
                path, f"it has several tiers; choose with tier= from {', '.join(name for name, _ in filled)}"
            )
        return filled[0] if filled else ("", [])
    if len(named := [tier for tier in tiers if class_name(tier[0]) == class_name(wanted)]) != 1:
        hint = "" if named else suggestion(wanted, (name for name, _ in tiers))
        raise FileError(path, f"it has {len(named) or 'no'} tiers of intervals named '{printable(wanted)}'{hint}")
    return named[0]


_READERS: dict[str, Callable[[Path, str | None], list[Row]]] = {
    ".textgrid": _from_textgrid,
    ".eaf": _from_elan,
    ".txt": _from_text,
    ".csv": _from_text,
}
