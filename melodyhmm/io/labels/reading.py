"""Reading a label file of any format."""

from pathlib import Path

from melodyhmm.errors import FileError
from melodyhmm.io.files import read_text
from melodyhmm.io.labels.elan import read_eaf
from melodyhmm.io.labels.headed import read_headed
from melodyhmm.io.labels.headless import read_headless
from melodyhmm.io.labels.label import NotLabels, Tier, choose_tier
from melodyhmm.io.labels.praat import read_textgrid
from melodyhmm.io.labels.telling import has_text, header_in, lines_of
from melodyhmm.io.tables import BLANKS, TableLine, count_times, is_comment


def read_labels(path: Path, tier: str | None = None, recording: Path | None = None) -> Tier:
    """Read a label file. ``tier`` chooses among its tiers or its columns, and ``recording`` among its media.

    Raises:
        NotLabels: if it is a table, but none of labels.
        FileError: if it is damaged, or could be read in more than one way.
    """
    suffix = path.suffix.lower()
    if suffix == ".textgrid":
        return choose_tier(path, read_textgrid(path), tier)
    if suffix == ".eaf":
        return read_eaf(path, tier, recording)
    lines, delimiter = lines_of(read_text(path))
    if header := header_in(lines):
        # A row's first cell may be a label such as "#1".
        rows = [line for line in lines if not is_comment(line.cells[0]) or count_times(line.cells[1:]) >= 2]
        return read_headed(path, header, rows, tier, recording)
    if suffix == ".lab" and any(line.cells == ["#"] for line in lines):
        raise NotLabels(path, "it is in the form of xwaves or Festival; save it as start, end and label")
    rows = _rows_below_titles(path, lines, delimiter)
    labels = read_headless(path, rows, delimiter) if rows else []
    return Tier(None, labels)


def _rows_below_titles(path: Path, lines: list[TableLine], delimiter: str) -> list[TableLine]:
    """Drop the comments and titles of a table in which no header was found. Refuse what looks like an unknown one."""
    rows = [line for line in lines if not is_comment(line.cells[0])]
    while rows and not count_times(rows[0].cells):
        line = rows.pop(0)
        is_title = len(line.cells) < 3 or (delimiter == BLANKS and len(line.cells) > 4)
        if is_title:
            continue
        problem = f"line {line.number} names no column of times; call the columns start, end and label"
        if has_text(rows):
            raise FileError(path, problem)
        raise NotLabels(path, problem)
    if rows and rows[0].text == "0,1,2" and has_text(rows):  # as pandas calls columns that have no names
        return rows[1:]
    return rows
