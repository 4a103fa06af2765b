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
    """Read the labels of a TextGrid, an ELAN file, or a text table with or without a header.

    Args:
        path: The label file.
        tier: The tier or column that has the labels, in a file with several.
        recording: The recording whose labels are wanted, in a file that refers to several.

    Raises:
        NotLabels: If the file is a table of something other than labels.
        FileError: If it is damaged, or could be read in more than one way.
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
    """Return the rows of a table in which no header was found, without its comments and the titles above them.

    A leading line with no number is a title if it has one or two cells, or five or more where blanks separate them.
    Otherwise it is a header that was not understood, which raises ``FileError`` if the rows have text that could be
    labels, and ``NotLabels`` if they do not.
    """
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
