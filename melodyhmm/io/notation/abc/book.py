"""An ABC book's text, cut into tunes."""

import html
import re
import unicodedata
from collections.abc import Container, Iterator

from melodyhmm.io.files import decode_text

FIELD = re.compile(r"([A-Za-z+]):(?![|:\]])\s*(.*)|([KMLQTX]) :\s*(.*)")
_CHARSET = re.compile(rb"^(?:%%|I:\s*)(?:abc-charset|encoding)\s+([\w-]{1,30})", re.MULTILINE)
_ACCENTS = dict(
    zip("`'^~\"cvuH=.;", "\u0300\u0301\u0302\u0303\u0308\u0327\u030c\u0306\u030b\u0304\u0307\u0328", strict=True)
)
_LIGATURES = {"ss": "ß", "ae": "æ", "AE": "Æ", "oe": "œ", "OE": "Œ", "aa": "å", "AA": "Å", "/o": "ø", "/O": "Ø"}
_ESCAPE = re.compile(rf"\\(?:u([0-9a-fA-F]{{4}})|({'|'.join(_LIGATURES)})|([`'^~\"cvuH=.;])([A-Za-z])|([%&\\]))")
_NOT_NOTES = re.compile(r'"[^"]*"|![^!]*!|\+[^+]*\+|\[[A-Za-z]:[^\]]{0,500}\]|\{[^{}]*\}')
_SYMBOL = re.compile(r"U:\s*([H-Wh-w~])\s*=\s*(.*)")
_STRANGE_IN_BARS, _STRANGE_ELSEWHERE, _STRANGE_AFTER_A_GAP = 0.5, 0.15, 0.08  # letters, for each note
_MOST_HEADER_LINES = 40


def holds_abc(head: str) -> bool:
    """Whether a key field has a tune's other fields before it, or bars after it."""
    if not (key := re.search(r"(?:^|[\r\n])[ \t]*K:[ \t]*(?:[A-G]|none|H[Pp]|clef|[\r\n])", head)):
        return False
    return (
        bool(re.search(r"(?:^|[\r\n])[ \t]*(?:X:[ \t]*[0-9]|[ML]:[ \t]*[0-9C])", head))
        or "|" in head[key.end() :][:200]
    )


def symbols_in(lines: list[str]) -> dict[str, str]:
    """The letters that stand for signs."""
    defined = (_SYMBOL.match(line) for line in lines if line.startswith("U:"))
    return {"S": "!segno!", "O": "!coda!"} | {found[1]: found[2].strip() for found in defined if found}


def is_music(line: str, symbols: Container[str] = (), after_gap: bool = False) -> bool:
    """Notes among the tunes have letters that music seldom has."""
    bare = _NOT_NOTES.sub("", line)
    strange = sum(letter not in symbols for letter in re.findall("[h-tw]", bare))
    share = _STRANGE_AFTER_A_GAP if after_gap else _STRANGE_IN_BARS if "|" in bare else _STRANGE_ELSEWHERE
    return not strange or strange <= share * len(re.findall("[A-Ga-gz]", bare))


def count_abc(lines: list[str]) -> int:
    """About how many notes a tune has, far more quickly than reading it."""
    bare = "".join(_NOT_NOTES.sub("", line) for line in lines if "|" in line and not FIELD.match(line))
    return sum(map(bare.count, "ABCDEFGabcdefg"))


def decode_book(data: bytes) -> str:
    charset = _CHARSET.search(data)
    return decode_text(data, charset[1].decode() if charset else None)


def plain_text(text: str) -> str:
    """With ``\\'e``, ``&eacute;`` and ``\\u00e9`` as é."""

    def letter(escape: re.Match) -> str:
        if escape[1]:
            return "\ufffd" if 0xD800 <= (code := int(escape[1], 16)) < 0xE000 else chr(code)
        return escape[4] + _ACCENTS[escape[3]] if escape[3] else _LIGATURES.get(escape[2], escape[5])

    return unicodedata.normalize("NFC", _ESCAPE.sub(letter, html.unescape(text[:400])))


def split_tunes(text: str) -> Iterator[list[str]]:
    """Each tune's lines, without comments, after those of the book's header that hold for all tunes."""
    header, tune, has_key, after_gap, in_text = list[str](), list[str](), False, False, False
    carried, symbols = list[str](), set[str]()  # the fields in force, for a second title that has no key
    for raw in text.split("\n"):
        raw = raw.strip()
        if raw.startswith(("%%begin", "%%end")) or (in_text and not raw.startswith("X:")):
            in_text = not raw.startswith("%%end")
            continue
        line = re.split(r"(?<!\\)%", "I:" + raw[2:] if raw.startswith("%%") else raw, maxsplit=1)[0].rstrip()
        name = (field[1] or field[3]) if (field := FIELD.match(line)) else ""
        if name == "X" or (name == "T" and has_key and after_gap):
            if has_key or _is_numbered(tune):
                yield header + tune
            elif not header:
                header = [line for line in tune if line.startswith(("L:", "M:", "I:", "U:"))][:_MOST_HEADER_LINES]
            latest = {line[:2]: line for line in tune if line.startswith(("M:", "L:", "Q:", "K:"))}
            carried = list(latest.values()) if name == "T" else []
            tune, has_key, after_gap, in_text = [], False, False, False
        if name == "U" and (symbol := _SYMBOL.match(line)):
            symbols.add(symbol[1])
        if carried and not (name or has_key) and "|" in line and is_music(line, symbols):
            tune += [
                field
                for field in carried
                if not any(other.startswith(field[:2]) for other in tune[:_MOST_HEADER_LINES])
            ]
            has_key, carried = any(field.startswith("K:") for field in carried), []
        # A blank line ends a tune, but mail and web pages put them anywhere. So what looks like music goes on.
        after_gap = not raw or (after_gap and not ("|" in line and is_music(line, symbols, after_gap)))
        if line and (name or not (after_gap and has_key)):
            tune.append(line)
            has_key |= name == "K" or "[K:" in line
    if has_key or _is_numbered(tune) or any("|" in line for line in tune):
        yield header + tune


def _is_numbered(tune: list[str]) -> bool:
    return bool(tune) and tune[0].startswith("X")
