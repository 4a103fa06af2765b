"""The errors that users are meant to see, and the functions that word their messages."""

import difflib
import importlib
import os
import unicodedata
from collections.abc import Iterable
from types import ModuleType

# The bidirectional classes of the characters that change the order in which text is shown.
_REORDERING_CLASSES = ("LRO", "RLO", "LRE", "RLE", "PDF", "LRI", "RLI", "FSI", "PDI")
# Control characters, surrogates, and the separators of lines and paragraphs.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_FORBIDDEN_IN_XML = "\ufffe\uffff"


class InputError(ValueError):
    """A file, note or setting cannot be used. The message is one line that names it and says why."""


class FileError(InputError):
    """One file cannot be used. A search over many files can skip that file and go on.

    Attributes:
        file: The file's path.
        reason: What is wrong with the file. For an ``OSError``, this is the system's message in lower case.
    """

    def __init__(self, file: str | os.PathLike, reason: str | OSError) -> None:
        if not isinstance(reason, str):
            reason = (reason.strerror or str(reason)).lower()
        self.file = os.fspath(file)
        self.reason = reason
        super().__init__(self.file, self.reason)

    def __str__(self) -> str:
        return f"{printable(self.file)}: {printable(self.reason)}"


class Unknown(InputError):
    """A request names a file, a figure, a search or a hit that is not there."""


class Conflict(InputError):
    """A request cannot be met because of something that happened meanwhile, such as a change in another tab."""


class NotReady(InputError):
    """What a request needs is still being prepared, or the collection has nothing usable."""


def printable(text: str) -> str:
    """Make ``text`` safe to show on one line, by spelling out control characters and undecodable bytes as escapes."""
    if text.isprintable():
        return text
    return "".join(map(_spell_out, text))


def _spell_out(character: str) -> str:
    """Escape a character that could disturb a terminal or a document, and return any other as it is."""
    if "\udc80" <= character <= "\udcff":  # how Python carries a byte that is not UTF-8
        byte = ord(character) - 0xDC00
        return f"\\x{byte:02x}"
    if (
        unicodedata.bidirectional(character) in _REORDERING_CLASSES
        or character in _FORBIDDEN_IN_XML
        or unicodedata.category(character) in _UNPRINTABLE_CATEGORIES
    ):
        return character.encode("unicode_escape").decode()
    return character


def suggestion(word: str, choices: Iterable[str], list_all: bool = True) -> str:
    """Return the end of a message about a mistyped ``word``, such as ``"; did you mean cpu?"``.

    If none of the ``choices`` is close to the word, the text lists them all, or is empty when ``list_all`` is false.
    """
    choices = sorted(choices)
    close_choices = difflib.get_close_matches(word.lower(), choices, n=1)
    if close_choices:
        return f"; did you mean {close_choices[0]}?"
    if list_all:
        return f"; choose from {', '.join(choices)}"
    return ""


def require_number(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """Raise ``InputError`` unless the setting called ``name`` is a number from ``low`` to ``high``, inclusive.

    With ``whole``, the number must be an integer. ``True`` and ``False`` never count as numbers.
    """
    if isinstance(value, bool) or not isinstance(value, int if whole else int | float) or not low <= value <= high:
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {low:,} to {high:,}, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only an optional extra installs, or raise an ``InputError`` that names the extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}: install melodyhmm with its [{extra}] extra") from None
