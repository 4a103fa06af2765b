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
from melodyhmm.io.tables import BLANKS, Line, Row, parse_time, split_cells

_ADD_A_HEADER = "add a first line that names the columns, such as start,end,label or time,value,duration,label"
_UNCLEAR = f"it is not clear what each column is; {_ADD_A_HEADER}"
_SLACK_SECONDS = 0.05
_HTK_UNITS_A_SECOND = 10_000_000
_LONGEST_SECONDS = 24 * 3600
logger = logging.getLogger(__name__)


class _Layout(NamedTuple):
    """The names of the columns. One with neither ``end`` nor ``duration`` has points."""

    columns: tuple[str, ...]
    is_guess: bool = False


_AUDACITY = ("start", "end", "label")
_INSTANTS = ("start", "label")
_TIME_VALUES = ("start", "value", "label")
_REGIONS = ("start", "value", "duration", "label")
_NOTES = ("start", "value", "duration", "level", "label")
_BOXES = ("start", "end", "lowest", "highest", "label")


def read_headless(path: Path, lines: Sequence[Line], delimiter: str) -> list[Label]:
    """Give the labels of ``lines``, all of which must be rows."""
    is_verbatim = delimiter == BLANKS or (delimiter == "\t" and path.suffix.lower() not in (".csv", ".tsv"))
    if is_verbatim:
        lines = [line._replace(cells=_verbatim_cells(line)) for line in lines]
    layout = _layout_of(path, lines, is_verbatim)
    labels = [_label_of(path, line, layout.columns, is_verbatim) for line in lines]
    if layout.is_guess:
        problem = f"its columns are taken as {', '.join(layout.columns)}; to be sure, {_ADD_A_HEADER}"
        logger.warning("%s", FileError(path, problem))
    if _is_htk(path, lines):
        return [_in_seconds(label) for label in labels]
    return labels


def read_audacity(path: Path) -> list[Label]:
    """Read a file that is known to have Audacity's columns, whatever its numbers and labels look like."""
    lines = (Line(number, text, split_cells(text, "\t")) for number, text in enumerate(read_text(path).split("\n"), 1))
    rows = (line._replace(cells=_verbatim_cells(line)) for line in lines if line.cells and line.cells[0] != "\\")
    return [_label_of(path, line, _AUDACITY, is_verbatim=True) for line in rows]


def _label_of(path: Path, line: Line, columns: Sequence[str], is_verbatim: bool) -> Label:
    row = Row(path, line.number, dict(zip(columns, line.cells, strict=False)))
    if len(line.cells) > len(columns):
        raise row.error(f"a row must have {', '.join(columns)}, and this has more; or {_ADD_A_HEADER}")
    start = row.seconds("start")
    end = row.seconds("end") if "end" in columns else start
    if "duration" in columns:
        end = start + row.seconds("duration")
    text = row.cells.get("label", "")
    return Label(path, line.number, start, end, class_name(text if is_verbatim else unguard_formula(text)))


def _verbatim_cells(line: Line) -> list[str]:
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
        return re.split(r"[ \t]+", text, maxsplit=1)
    # Between spaces, a number with decimals is one more column, and not the start of the label.
    while "\t" not in text and (value := re.fullmatch(r"(-?[0-9]+[.,][0-9]+) +(.+)", cells[-1])):
        cells[-1:] = value.groups()
    return cells


def _layout_of(path: Path, lines: Sequence[Line], is_verbatim: bool) -> _Layout:
    """Decide what the columns are: by how many numbers come before the label, and then by how those are written."""
    if not _is_numeric(lines, 0):
        raise FileError(path, f"its first column is not times; {_ADD_A_HEADER}")
    is_layer = _has_nine_decimals(lines, 0)
    if not _is_numeric(lines, 1):
        if any(len(line.cells) > 2 for line in lines):
            raise FileError(path, _UNCLEAR)
        return _Layout(_INSTANTS)
    places = [at for line in lines for at, cell in enumerate(line.cells[2:], 2) if cell and parse_time(cell) is None]
    numbers = min(places) if places else _numbers_before_numeric_labels(path, lines, is_verbatim)
    if is_layer and not _has_nine_decimals(lines, 1):
        if numbers == 2:
            return _Layout(_TIME_VALUES)
        if numbers <= 4 and _has_nine_decimals(lines, 2):
            return _Layout(_REGIONS if numbers == 3 else _NOTES)
    if numbers == 2 and (is_layer or _could_be_ends(lines) or (is_verbatim and _have_equal_decimals(lines))):
        return _Layout(_AUDACITY)
    if numbers == 3:
        return _layout_of_three(path, lines)
    if numbers == 4 and (is_layer or _could_be_ends(lines, all_of_them=True)):
        return _Layout(_BOXES, is_guess=not is_layer)
    if numbers == 4 and all(0 <= level <= 1 for level in _column(lines, 3)):
        return _Layout(_NOTES, is_guess=True)
    raise FileError(path, _UNCLEAR)


def _numbers_before_numeric_labels(path: Path, lines: Sequence[Line], is_verbatim: bool) -> int:
    """In a table of nothing but numbers, the last column is labels if they are whole numbers, or Audacity's."""
    last = max(len(line.cells) for line in lines) - 1
    are_whole = all(line.cells[last].lstrip("+-").isdecimal() for line in lines if len(line.cells) > last)
    if last == 2 and (are_whole or is_verbatim):
        if _could_be_ends(lines) or _has_nine_decimals(lines, 0) or _could_be_audacitys(lines):
            return last
    elif last > 2 and are_whole and _has_nine_decimals(lines, 0):
        return last
    raise NotLabels(path, f"it has nothing but numbers; if some are labels, {_ADD_A_HEADER}")


def _layout_of_three(path: Path, lines: Sequence[Line]) -> _Layout:
    """Three numbers are a region's, unless the second is the end and the third is a length or a confidence."""
    if not _could_be_ends(lines, all_of_them=True):
        return _Layout(_REGIONS, is_guess=True)
    starts, seconds, thirds = (_column(lines, at) for at in range(3))
    if all(abs(end - start - third) < 0.002 for start, end, third in zip(starts, seconds, thirds, strict=False)):
        return _Layout(("start", "end", "length", "label"))
    # A region's value is often its class's number.
    if len(lines) == 1 or all(value.is_integer() for value in seconds):
        return _Layout(_REGIONS, is_guess=True)
    raise FileError(path, _UNCLEAR)


def _column(lines: Sequence[Line], at: int) -> list[float]:
    """Give the numbers in one column. A cell that is none is passed over here, and refused when it is read."""
    numbers = (parse_time(line.cells[at]) for line in lines if at < len(line.cells))
    return [number for number in numbers if number is not None]


def _is_numeric(lines: Sequence[Line], at: int) -> bool:
    return 2 * len(_column(lines, at)) >= len(lines)


def _has_nine_decimals(lines: Sequence[Line], at: int) -> bool:
    return all(at < len(line.cells) and re.fullmatch(r"-?[0-9]+\.[0-9]{9}", line.cells[at]) for line in lines)


def _have_equal_decimals(lines: Sequence[Line]) -> bool:
    """Say whether a program wrote the first two columns in one format, as it would two times."""
    decimals = {len(re.split("[.,]", cell + ".")[1]) for line in lines for cell in line.cells[:2]}
    return len(decimals) == 1 and decimals != {0}


def _could_be_audacitys(lines: Sequence[Line]) -> bool:
    """Say whether the first two columns are written alike, and the rows do not come at an analysis's even steps."""
    steps = {round(later - earlier, 2) for earlier, later in pairwise(_column(lines, 0))}
    return _have_equal_decimals(lines) and not (len(lines) > 10 and len(steps) <= 2)


def _could_be_ends(lines: Sequence[Line], all_of_them: bool = False) -> bool:
    """Say whether the second column is like ends: most of them, or all, follow their starts, and few pass the next."""
    pairs = (_column([line], 0) + _column([line], 1) for line in lines)
    spans = sorted(pair for pair in pairs if len(pair) == 2)
    reversed_spans = sum(end < start for start, end in spans)
    overlaps = sum(end > next_start + _SLACK_SECONDS for (_, end), (next_start, _) in pairwise(spans))
    return 2 * reversed_spans <= (0 if all_of_them else len(spans)) and 2 * overlaps <= len(spans)


def _is_htk(path: Path, lines: Sequence[Line]) -> bool:
    """HTK's ``.lab`` files, which singing synthesisers use too, count in whole units of 100 ns."""
    are_whole = all(cell.isdecimal() for line in lines for cell in line.cells[:2])
    return path.suffix.lower() == ".lab" and are_whole and max(_column(lines, 1), default=0) > _LONGEST_SECONDS


def _in_seconds(label: Label) -> Label:
    return label._replace(start=label.start / _HTK_UNITS_A_SECOND, end=label.end / _HTK_UNITS_A_SECOND)
