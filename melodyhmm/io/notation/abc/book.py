"""Cutting the text of an ABC book into tunes, and telling their music from the prose around it.

A *book* is a file of one or more tunes. A *field* is a line such as ``K:G``, whose letter says what it sets. A *symbol*
is a letter that stands for a sign in the music, as ``S`` does for a segno. Prose is recognised by its *strange*
letters, h to t and w, which are no notes and which music seldom has.
"""

import html
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass

from melodyhmm.io.files import decode_text

FIELD = re.compile(
    r"""
    (?P<name>
        [A-Za-z+] (?= : (?![|:\]]) )    # a letter and a colon, unless they are a note and a repeat sign
      | [KMLQTX] (?= [ ]: )             # These are known even with a space before the colon.
    )
    [ ]? : \s*
    (?P<value> .* )
    """,
    re.VERBOSE,
)
_KEY_FIELD = re.compile(r"(?:^|[\r\n])[ \t]*K:[ \t]*(?:[A-G]|none|H[Pp]|clef|[\r\n])")
_NUMBER_OR_RHYTHM_FIELD = re.compile(r"(?:^|[\r\n])[ \t]*(?:X:[ \t]*[0-9]|[ML]:[ \t]*[0-9C])")
_SYMBOL_FIELD = re.compile(r"U:\s*(?P<letter>[H-Wh-w~])\s*=\s*(?P<sign>.*)")
_CHARSET_FIELD = re.compile(rb"^(?:%%|I:\s*)(?:abc-charset|encoding)\s+([\w-]{1,30})", re.MULTILINE)
_COMMENT_START = re.compile(r"(?<!\\)%")
_BOOK_WIDE_FIELDS = ("L:", "M:", "I:", "U:")  # Before the first tune, these hold for all.
_CARRIED_FIELDS = ("M:", "L:", "Q:", "K:")  # A tune that begins with only a title inherits these.
_MOST_HEADER_LINES = 40
_BAR_LINE_REACH = 200  # how many characters after a K: are searched for a bar line, as a sign of ABC

_NOT_NOTES = re.compile(
    r"""
      " [^"]* "                         # a chord symbol or an annotation
    | ! [^!]* ! | \+ [^+]* \+           # a decoration
    | \[ [A-Za-z] : [^\]]{0,500} \]     # a field inside a line
    | \{ [^{}]* \}                      # grace notes
    """,
    re.VERBOSE,
)
_NOTE_OR_REST = re.compile("[A-Ga-gz]")
_STRANGE_LETTER = re.compile("[h-tw]")  # Music seldom has these.

# The combining accent that each sign after a backslash stands for.
_ACCENTS = {
    "`": "\N{COMBINING GRAVE ACCENT}",
    "'": "\N{COMBINING ACUTE ACCENT}",
    "^": "\N{COMBINING CIRCUMFLEX ACCENT}",
    "~": "\N{COMBINING TILDE}",
    '"': "\N{COMBINING DIAERESIS}",
    "c": "\N{COMBINING CEDILLA}",
    "v": "\N{COMBINING CARON}",
    "u": "\N{COMBINING BREVE}",
    "H": "\N{COMBINING DOUBLE ACUTE ACCENT}",
    "=": "\N{COMBINING MACRON}",
    ".": "\N{COMBINING DOT ABOVE}",
    ";": "\N{COMBINING OGONEK}",
}
_LIGATURES = {"ss": "ß", "ae": "æ", "AE": "Æ", "oe": "œ", "OE": "Œ", "aa": "å", "AA": "Å", "/o": "ø", "/O": "Ø"}
_ESCAPE = re.compile(
    rf"""
    \\ (?: u (?P<code_point> [0-9a-fA-F]{{4}} )
         | (?P<ligature> {"|".join(_LIGATURES)} )
         | (?P<accent> [{re.escape("".join(_ACCENTS))}] ) (?P<letter> [A-Za-z] )
         | (?P<literal> [%&\\] )
       )
    """,
    re.VERBOSE,
)
_SURROGATES = range(0xD800, 0xE000)  # These code points are no characters.
_LONGEST_TEXT = 400  # characters of a title or a name


@dataclass(frozen=True)
class _ProseRules:
    """How many strange letters a line may have, for each note, and still be music and not prose."""

    with_bar_lines: float = 0.5
    without_bar_lines: float = 0.15
    after_a_gap: float = 0.08  # A blank line should have ended the tune, so what follows must look very like music.


_RULES = _ProseRules()


def holds_abc(head: str) -> bool:
    """Check whether a text looks like ABC.

    It must have a ``K:`` field, and also either an ``X:``, ``M:`` or ``L:`` field, or a bar line soon after the key.
    """
    key = _KEY_FIELD.search(head)
    if not key:
        return False
    after_key = head[key.end() : key.end() + _BAR_LINE_REACH]
    return "|" in after_key or _NUMBER_OR_RHYTHM_FIELD.search(head) is not None


def symbols_in(lines: list[str]) -> dict[str, str]:
    """Map each letter that is a symbol in a tune to the sign that it stands for, such as ``"S"`` to ``"!segno!"``.

    The symbols are ABC's own S and O, and those that the tune's ``U:`` fields define.
    """
    symbols = {"S": "!segno!", "O": "!coda!"}
    for line in lines:
        if definition := _SYMBOL_FIELD.match(line):
            symbols[definition["letter"]] = definition["sign"].strip()
    return symbols


def is_music(line: str, symbols: Container[str] = (), after_gap: bool = False) -> bool:
    """Check whether a line is music and not prose, by how many strange letters it has for each note.

    Args:
        line: A line that is not a field.
        symbols: The letters that stand for signs, and so are not strange.
        after_gap: Whether a blank line has come since the last music.
    """
    bare = _NOT_NOTES.sub("", line)
    strange_count = sum(letter not in symbols for letter in _STRANGE_LETTER.findall(bare))
    if not strange_count:
        return True
    if after_gap:
        allowance = _RULES.after_a_gap
    elif "|" in bare:
        allowance = _RULES.with_bar_lines
    else:
        allowance = _RULES.without_bar_lines
    return strange_count <= allowance * len(_NOTE_OR_REST.findall(bare))


def count_abc(lines: list[str]) -> int:
    """Count a tune's notes roughly, and far more quickly than by reading them."""
    music = "".join(_NOT_NOTES.sub("", line) for line in lines if "|" in line and not FIELD.match(line))
    return sum(music.count(letter) for letter in "ABCDEFGabcdefg")


def decode_book(data: bytes) -> str:
    """Decode a book, with the help of any character set that it declares."""
    declaration = _CHARSET_FIELD.search(data)
    return decode_text(data, declaration[1].decode() if declaration else None)


def plain_text(text: str) -> str:
    """Undo the escapes in a title or a name, so that ``\\'e``, ``&eacute;`` and ``\\u00e9`` all become é."""
    text = html.unescape(text[:_LONGEST_TEXT])
    text = _ESCAPE.sub(_unescape, text)
    return unicodedata.normalize("NFC", text)


def _unescape(escape: re.Match[str]) -> str:
    """Return the text that one match of ``_ESCAPE`` stands for."""
    if escape["code_point"]:
        code_point = int(escape["code_point"], 16)
        return "\N{REPLACEMENT CHARACTER}" if code_point in _SURROGATES else chr(code_point)
    if escape["ligature"]:
        return _LIGATURES[escape["ligature"]]
    if escape["accent"]:
        return escape["letter"] + _ACCENTS[escape["accent"]]
    return escape["literal"]


def split_tunes(text: str) -> list[list[str]]:
    """Cut a book into the lines of each tune, without comments.

    A tune begins at an ``X:`` field, or at a title after a blank line. Each gets, in front of its own lines, those of
    the book's header that hold for all tunes.
    """
    splitter = _BookSplitter()
    for line in _outside_text_blocks(text):
        splitter.read_line(line)
    return splitter.finish()


def _outside_text_blocks(text: str) -> Iterator[str]:
    """Yield the stripped lines that are not between ``%%begin`` and ``%%end``. A new tune ends such a block too."""
    is_in_block = False
    for padded_line in text.split("\n"):
        line = padded_line.strip()
        if line.startswith("%%begin"):
            is_in_block = True
        elif line.startswith("%%end"):
            is_in_block = False
        elif not is_in_block:
            yield line
        elif line.startswith("X:"):
            begins_tune = FIELD.match(line) is not None  # "X:|" is a rest and a repeat sign.
            is_in_block = not begins_tune
            yield line


def _without_comment(line: str) -> str:
    """Cut off a line's comment. A directive, which begins with ``%%``, becomes the I: field that means the same."""
    if line.startswith("%%"):
        line = "I:" + line.removeprefix("%%")
    return _COMMENT_START.split(line, maxsplit=1)[0].rstrip()


class _BookSplitter:
    """A reader that is given the lines of a book in order, and sorts them into tunes.

    A *gap* is a blank line. A title after a gap begins a new tune even without an ``X:`` field, and if that tune has no
    key, it inherits the key, the metre, the unit length and the tempo of the one before.
    """

    def __init__(self) -> None:
        self._tunes: list[list[str]] = []
        self._book_header: list[str] = []
        self._symbols: set[str] = set()  # the letters that the book has made signs of
        # These describe the tune that is being read.
        self._lines: list[str] = []
        self._has_key = False
        self._is_after_gap = False
        self._carried_fields: list[str] = []  # the previous tune's fields, in case this one has no key

    def read_line(self, raw_line: str) -> None:
        """Add a line to the tune that it belongs to, unless it is blank or is prose after a tune."""
        line = _without_comment(raw_line)
        field = FIELD.match(line)
        name = field["name"] if field else None
        if name == "X":
            self._begin_tune(carried_fields=[])
        elif name == "T" and self._has_key and self._is_after_gap:
            self._begin_tune(carried_fields=self._fields_in_force())
        elif symbol := _SYMBOL_FIELD.match(line):
            self._symbols.add(symbol["letter"])
        elif not field and not self._has_key and self._carried_fields and self._has_bars(line, after_gap=False):
            self._inherit_fields()

        # A blank line ends a tune, but mail and web pages put them anywhere. So what looks like music goes on.
        if not raw_line:
            self._is_after_gap = True
        elif self._is_after_gap and self._has_bars(line, after_gap=True):
            self._is_after_gap = False

        is_past_the_end = self._is_after_gap and self._has_key
        if line and (field or not is_past_the_end):
            self._lines.append(line)
            if name == "K" or "[K:" in line:
                self._has_key = True

    def finish(self) -> list[list[str]]:
        """Return the lines of each tune. The last lines count as a tune even with only a bar line."""
        if self._is_tune() or any("|" in line for line in self._lines):
            self._tunes.append(self._book_header + self._lines)
        return self._tunes

    def _is_tune(self) -> bool:
        """Check whether the lines so far are a tune, by their key or their number."""
        return self._has_key or (bool(self._lines) and self._lines[0].startswith("X"))

    def _has_bars(self, line: str, after_gap: bool) -> bool:
        """Check whether a line is music with a bar line in it. ``after_gap`` makes the test stricter."""
        return "|" in line and is_music(line, self._symbols, after_gap)

    def _begin_tune(self, carried_fields: list[str]) -> None:
        """Store the lines so far, as a tune or as the book's header, and begin a new tune.

        ``carried_fields`` are the lines of the fields that the new tune inherits if it has no key of its own.
        """
        if self._is_tune():
            self._tunes.append(self._book_header + self._lines)
        elif not self._book_header:
            book_wide = [line for line in self._lines if line.startswith(_BOOK_WIDE_FIELDS)]
            self._book_header = book_wide[:_MOST_HEADER_LINES]
        self._lines = []
        self._has_key = False
        self._is_after_gap = False
        self._carried_fields = carried_fields

    def _fields_in_force(self) -> list[str]:
        """List the current tune's latest ``M:``, ``L:``, ``Q:`` and ``K:`` lines: metre, unit length, tempo and key."""
        latest_by_name = {line[:2]: line for line in self._lines if line.startswith(_CARRIED_FIELDS)}
        return list(latest_by_name.values())

    def _inherit_fields(self) -> None:
        """Add the previous tune's fields to a tune whose music begins without a key, except those that it has."""
        own_names = {line[:2] for line in self._lines[:_MOST_HEADER_LINES]}
        self._lines += [line for line in self._carried_fields if line[:2] not in own_names]
        self._has_key = any(line.startswith("K:") for line in self._carried_fields)
        self._carried_fields = []
