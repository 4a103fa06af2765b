"""Telling label files from the lyrics, analyses and reports that lie among them, by their names and first bytes.

There are two tests. ``is_label_file`` is strict, and protects a file from being overwritten by our output.
``looks_like_labels`` is loose, and picks the files that are worth trying to read. An analysis is a table of numbers
with a row for every frame of a recording, such as a pitch tracker writes.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from melodyhmm.errors import FileError
from melodyhmm.io.files import decode_text, read_head
from melodyhmm.io.labels.headed import is_header, names_labels, names_stretches
from melodyhmm.io.labels.praat import starts_as_textgrid
from melodyhmm.io.pitch_tracks import is_pitch_track
from melodyhmm.io.tables import (
    DELIMITERS,
    LINES_ABOVE_HEADER,
    TableLine,
    count_times,
    delimiter_of,
    is_comment,
    parse_time,
    split_cells,
    split_lines,
)

SUFFIXES = (".textgrid", ".eaf", ".txt", ".csv", ".tsv", ".lab")  # the formats that are read, the preferred first
# Files with these suffixes always hold labels. Those that we cannot read still get a warning, and are not overwritten.
_SURE_SUFFIXES = (".textgrid", ".eaf", ".svl", ".sv", ".jams", ".aup", ".aup3", ".trs", ".exb", ".not.mat")
_SUBTITLES = (".srt", ".vtt")
_CLOCK_RANGE = re.compile(r"^([0-9]+:[0-9:.]+) *[-–] *([0-9]+:[0-9:.]+)\s+")  # as in a list of tracks
# To count as an analysis, a table needs at least this many steps from row to row, and none longer than this.
_FEWEST_STEPS = 5
_LONGEST_FRAME_SECONDS = 0.25


def is_label_file(path: Path) -> bool:
    """Check whether a file almost certainly holds labels.

    It does if it has an annotation editor's suffix or opening, or a header that names labels. Without a header, at
    least half of its lines must be two times followed by something more.
    """
    if path.name.lower().endswith(_SURE_SUFFIXES):
        return path.is_file()
    text = _head_of(path)
    if starts_as_textgrid(text) or "<ANNOTATION_DOCUMENT" in text[:1000]:
        return True
    lines = _lines_unless_analysis(text)
    if header := header_in(lines):
        return names_labels(header.cells)
    rows = [line for line in lines if count_times(line.cells[:2]) == 2 and len(line.cells) > 2]
    if not rows or 2 * len(rows) < len(lines):
        return False
    # Numbers alone may be labels too, but not under a header that was not understood.
    return rows[0] == lines[0] or has_text(rows)


def looks_like_labels(path: Path) -> bool:
    """Check whether a file might hold labels, so that it must either be read or be reported to the user as unused.

    Beyond what ``is_label_file`` accepts, this takes subtitles, and any table of a readable format whose rows have
    times. Lyrics fail because they have no times.
    """
    if is_label_file(path) or path.suffix.lower() in _SUBTITLES:
        return True
    if path.suffix.lower() not in SUFFIXES:
        return False
    lines = _lines_unless_analysis(_head_of(path))
    if header := header_in(lines):
        return any(line.number > header.number and count_times(line.cells) for line in lines)
    timed = [line for line in lines if _is_timed(line)]
    if not timed:
        return False
    # Prose has a number here and there, so half of the lines must be timed, from the first such one on.
    from_first_timed = len(lines) - lines.index(timed[0])
    return 2 * len(timed) >= from_first_timed


def lines_of(text: str) -> tuple[list[TableLine], str]:
    """Split the text of a table of labels into lines of cells.

    Returns:
        The lines that are not empty, and the delimiter that was found to separate their cells.
    """
    # In Audacity's files, a line that starts with a backslash has the frequencies of the label above it.
    texts = ["" if re.match(r"\\\s", line) else line for line in re.split(r"\r\n?|\n", text)]
    texts = [_CLOCK_RANGE.sub(r"\1\t\2\t", line) for line in texts]
    # Where the times cannot be read, only a header shows the delimiter, and the reader can then say what is wrong.
    delimiters = (mark for mark in DELIMITERS if _names_both_ends(split_cells(texts[0], mark)))
    delimiter = next(delimiters, None) or delimiter_of(texts)
    return list(split_lines(texts, delimiter)), delimiter


def header_in(lines: Sequence[TableLine]) -> TableLine | None:
    """Find a table's header, which is the last line above the rows that names a column of times, or return ``None``.

    NumPy writes a header as a comment, so a comment counts too if it also names a column of ends or durations.
    """
    header = None
    for line in lines[:LINES_ABOVE_HEADER]:
        if is_header(line.cells) and (names_stretches(line.cells) or not is_comment(line.cells[0])):
            has_comment_sign = line.text.startswith("# ") and line.cells[0] == "#"
            header = line._replace(cells=line.cells[1:]) if has_comment_sign else line
        elif count_times(line.cells[:2]) == 2 or (header and _is_timed(line)):
            break
    return header


def has_text(lines: Sequence[TableLine]) -> bool:
    """Check whether any cell is a word, and not a number, a time, a truth value or a missing one."""
    cells = (cell for line in lines for cell in line.cells)
    return any(cell.lower() not in ("", "nan", "true", "false") and parse_time(cell) is None for cell in cells)


def _names_both_ends(cells: Sequence[str]) -> bool:
    """Check whether a line is a header that names both the labels' starts and their ends or durations."""
    return is_header(cells) and names_stretches(cells)


def _head_of(path: Path) -> str:
    """Return the text at the start of a file, or ``""`` if the file is a pitch track, is binary or cannot be read."""
    if is_pitch_track(path):
        return ""
    try:
        text = decode_text(read_head(path)).rstrip("\x1a\0")  # some programs pad a file with these
    except FileError:
        return ""
    control_characters = len(re.findall("[\0-\x08]", text))
    is_binary = control_characters > 1 + len(text) / 100
    return "" if is_binary else text


def _lines_unless_analysis(text: str) -> list[TableLine]:
    """Split text into a table's lines, or return none for JSON, markup, or only numbers with a row for each frame."""
    if text.lstrip().startswith(("{", "[", "<")):
        return []
    lines, _ = lines_of(text)
    timed = [line for line in lines if _is_timed(line)]
    return [] if _are_frames(timed) and not has_text(timed) else lines


def _is_timed(line: TableLine) -> bool:
    """Check whether a line could be a row of labels, going by the times in it.

    It must have two numbers, or start with a time such as ``1.5`` or ``0:12`` that is followed by another cell. One
    whole number is not enough, since lyrics number their verses.
    """
    if is_comment(line.cells[0]):
        return False
    if count_times(line.cells) >= 2:
        return True
    return len(line.cells) > 1 and re.fullmatch(r"[0-9]+[.:][0-9.:]*[0-9]", line.cells[0]) is not None


def _are_frames(lines: Sequence[TableLine]) -> bool:
    """Check whether timed rows are the frames of an analysis, and not labels.

    Frames start at short, rising steps. So may very short labels, but their second column is an end time, a little
    after the first.
    """
    whole = lines[:-1]  # the file's head may end inside its last line
    starts = [parse_time(line.cells[0]) or 0 for line in whole]
    steps = [later - earlier for earlier, later in pairwise(starts)]
    if len(steps) < _FEWEST_STEPS:
        return False
    longest = max(steps)
    if min(steps) <= 0 or longest > _LONGEST_FRAME_SECONDS:
        return False
    second_column = [parse_time(line.cells[1]) or 0 for line in whole]
    are_ends = all(0 < end - start <= 2 * longest for start, end in zip(starts, second_column, strict=True))
    return not are_ends
