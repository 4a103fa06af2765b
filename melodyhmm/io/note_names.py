"""Note names in other traditions, as the letters A to G with sharps and flats."""

import re
import unicodedata
from collections.abc import Iterable

_SYLLABLES = {
    "c": "do ut doh до",
    "d": "re ray ре",
    "e": "mi me ми",
    "f": "fa fah фа",
    "g": "sol so soh соль",
    "a": "la lah ля",
    "b": "si ti te h си",
}
_CHROMATIC = {"di": "c#", "ri": "d#", "fi": "f#", "li": "a#", "ra": "db", "se": "gb", "le": "ab"}
_SHARPS = {
    f"{letter}{'is' * count}": letter.replace("h", "b") + "#" * count for letter in "cdefgah" for count in (1, 2)
}
_FLATS = {f"{letter}{'es' * count}": letter + "b" * count for letter in "cdefgab" for count in (1, 2)}
_FLATS |= {"es": "eb", "as": "ab", "eses": "ebb", "ases": "abb", "asas": "abb", "heses": "bbb"}
_NAMES = {name: letter for letter, names in _SYLLABLES.items() for name in names.split()}
_WORD = re.compile(r"[^\W\d_]+")


def without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


class NoteNames:
    """A few names mean different notes in different traditions. The other ``names`` in the text say which."""

    def __init__(self, names: Iterable[str]) -> None:
        used = {word for name in names for word in _WORD.findall(name)}
        self._letters = _NAMES | _CHROMATIC | _SHARPS | _FLATS
        self._letters |= {f"{name}{flats}": letter + flats for name, letter in _NAMES.items() for flats in ("b", "bb")}
        # Where B natural is H, B is B flat. Dutch has the same endings, but calls that Bes.
        if used & {"h", "his", "heses"} or (used & _FLATS.keys() and "bes" not in used):
            self._letters["b"] = "bb"
        if "mi" in used:
            self._letters["me"] = "eb"
        if "ti" in used:
            self._letters |= {"te": "bb", "si": "g#"}

    def in_letters(self, name: str) -> str:
        """``sol#4`` as ``g#4``. Anything unknown is left as it is."""
        word = _WORD.match(name)
        return self._letters.get(word[0], word[0]) + name[word.end() :] if word else name
