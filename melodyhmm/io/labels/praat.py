"""Praat's TextGrid files, in their long and short text forms.

Praat's manual ("TextGrid file formats") defines both as one sequence of free-standing numbers, quoted texts and flags.
All else, such as ``xmin =`` and ``item [1]:``, is comment. The libraries for this format go line by line instead, and
so lose minus signs, exponents and the ends of files.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.files import read_head, read_text
from melodyhmm.io.labels.label import Label, Tier, class_name
from melodyhmm.io.tables import parse_number

_WORD = re.compile(
    r"""
      (?P<text>"(?:[^"]|"")*+")
    | (?P<flag><\w+>)
    | (?P<number>[-+\u2212]?\.?[0-9][^\s!]*)
    | ![^\n]*        # a comment, to the end of its line
    | \[[^\]\n]*\]   # the number of a tier or an interval, which is only for people
    | [^\s="\[!]+    # any other word
    """,
    re.VERBOSE,
)
_SAVE_AS_TEXT = 'open it in Praat, and choose "Save as text file"'


class _Value(NamedTuple):
    """A text, a flag or a number, as it stands in the file."""

    kind: str  # the name of its group in `_WORD`
    spelling: str
    line: int


class _Values:
    """A reader of a TextGrid's values, one after another. It raises ``FileError`` if the next is of the wrong kind."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.line = 1  # the line of the value that was read last
        self._rest = _values_in(text)

    def text(self) -> str:
        """Read a text, without its quotation marks. Praat doubles those that are part of it."""
        quoted = self._next("text")
        return quoted[1:-1].replace('""', '"')

    def flag(self) -> str:
        """Read a flag, such as ``<exists>``, with its angle brackets."""
        return self._next("flag")

    def number(self) -> float:
        spelling = self._next("number")
        number = parse_number(spelling)
        if number is None:
            raise FileError(self.path, f"line {self.line}: '{spelling[:40]}' is not a number")
        return number

    def require_end(self) -> None:
        """Refuse a file that has any value left."""
        if value := next(self._rest, None):
            raise FileError(self.path, f"line {value.line}: it goes on after the last interval that its sizes count")

    def _next(self, kind: str) -> str:
        """Take the next value, which must be of that ``kind``, and give its spelling."""
        value = next(self._rest, None)
        if value is None:
            raise FileError(self.path, f"it is cut short after line {self.line}, so labels may be missing")
        if value.kind != kind:
            problem = f"a {kind} must come here, and not {value.spelling[:40]}; check the sizes and quotation marks"
            raise FileError(self.path, f"line {value.line}: {problem}")
        self.line = value.line
        return value.spelling


def _values_in(text: str) -> Iterator[_Value]:
    """List a file's values with the numbers of their lines, and pass over every other word."""
    line = 1
    position = 0
    for word in _WORD.finditer(text):
        if word.lastgroup:
            line += text.count("\n", position, word.start())
            position = word.start()
            yield _Value(word.lastgroup, word[0], line)


def starts_as_textgrid(text: str) -> bool:
    """Check whether a text opens with the file type and the object class that Praat gives a TextGrid."""
    return re.search(r'"ooTextFile[^"]*"[^"]*"TextGrid"', text[:1000]) is not None


def read_textgrid(path: Path) -> list[Tier]:
    """Return every tier in the file's order, without the intervals that have no text."""
    if read_head(path).startswith(b"ooBinaryFile"):
        raise FileError(path, f"binary TextGrids are not read; {_SAVE_AS_TEXT}")
    text = read_text(path)
    if '"Praat chronological' in text[:100]:
        raise FileError(path, f"chronological TextGrids are not read; {_SAVE_AS_TEXT}")
    if not starts_as_textgrid(text):
        raise FileError(path, "not a TextGrid that Praat saved as text")
    values = _Values(path, text)
    values.text()  # the file's type
    values.text()  # the object's class
    values.number()  # the start and the end of the whole
    values.number()
    has_tiers = values.flag() == "<exists>"
    count = int(values.number()) if has_tiers else 0
    tiers = [_read_tier(values) for _ in range(count)]
    values.require_end()
    return tiers


def _read_tier(values: _Values) -> Tier:
    """Read the next tier, without the intervals or points that have no text."""
    has_intervals = values.text() == "IntervalTier"  # the other kind has points
    name = class_name(values.text())
    values.number()  # the start and the end of the tier
    values.number()
    labels = []
    count = int(values.number())
    for _ in range(count):
        start = values.number()
        end = values.number() if has_intervals else start
        if text := class_name(values.text()):
            labels.append(Label(values.path, values.line, start, end, text))
    return Tier(name, labels)
