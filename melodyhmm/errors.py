"""The errors that users are meant to see."""

import difflib
import importlib
import os
import unicodedata
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A file, note or setting cannot be used. The message is one line that names it and says why."""


class FileError(InputError):
    """An ``InputError`` about one file, which a search over many files can skip."""

    def __init__(self, file: str | os.PathLike, reason: str | OSError) -> None:
        self.file = os.fspath(file)
        self.reason = reason if isinstance(reason, str) else (reason.strerror or str(reason)).lower()
        super().__init__(self.file, self.reason)

    def __str__(self) -> str:
        return f"{printable(self.file)}: {printable(self.reason)}"


def printable(text: str) -> str:
    """``text`` on one line, with control characters and undecodable bytes spelled out, so that it stays text."""
    return text if text.isprintable() else "".join(map(_spell_out, text))


def _spell_out(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python carries a byte that is not UTF-8
        return f"\\x{ord(character) - 0xDC00:02x}"
    reorders = unicodedata.bidirectional(character) in ("LRO", "RLO", "LRE", "RLE", "PDF", "LRI", "RLI", "FSI", "PDI")
    is_forbidden_in_xml = character in "\ufffe\uffff"
    if reorders or is_forbidden_in_xml or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
        return character.encode("unicode_escape").decode()
    return character


def suggestion(word: str, choices: Iterable[str], list_all: bool = True) -> str:
    """The end of a message about a mistyped ``word``: the nearest of ``choices``, or else all of them."""
    choices = sorted(choices)
    if near := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"; did you mean {near[0]}?"
    return f"; choose from {', '.join(choices)}" if list_all else ""


def require_number(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """Refuse a setting that is not a number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, int if whole else int | float) or not low <= value <= high:
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {low:,} to {high:,}, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only an optional extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}: install melodyhmm with its [{extra}] extra") from None
