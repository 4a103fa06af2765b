"""Note names in other traditions, translated to the letters A to G with sharps and flats."""

import re
import unicodedata
from collections.abc import Iterable

# The natural notes in Romance languages, tonic sol-fa and Russian, and German's H.
_NATURAL_NAMES = {
    "c": ("do", "ut", "doh", "до"),
    "d": ("re", "ray", "ре"),
    "e": ("mi", "me", "ми"),
    "f": ("fa", "fah", "фа"),
    "g": ("sol", "so", "soh", "соль"),
    "a": ("la", "lah", "ля"),
    "b": ("si", "ti", "te", "h", "си"),
}
_CHROMATIC_SOL_FA = {"di": "c#", "ri": "d#", "fi": "f#", "li": "a#", "ra": "db", "se": "gb", "le": "ab"}
_IRREGULAR_FLATS = {"es": "eb", "as": "ab", "eses": "ebb", "ases": "abb", "asas": "abb", "heses": "bbb"}
_NAMES_WITH_H = frozenset(("h", "his", "heses"))
_WORD = re.compile(r"[^\W\d_]+")  # letters of any alphabet


def _names_with_ending(ending: str, sign: str) -> dict[str, str]:
    """Map the German and Dutch names that are made with one ``ending`` to their letter and its ``sign``.

    The ending is added once for each sign: with "is" and "#", ``fis`` is f#, and ``fisis`` is f##.
    """
    names = {}
    for letter in "cdefgab":
        names[letter + ending] = letter + sign
        names[letter + 2 * ending] = letter + 2 * sign
    return names


_GERMAN_SHARPS = {name: note for name, note in _names_with_ending("is", "#").items() if not name.startswith("b")}
_GERMAN_SHARPS |= {"his": "b#", "hisis": "b##"}
_GERMAN_FLATS = _names_with_ending("es", "b") | _IRREGULAR_FLATS


def _usual_translations() -> dict[str, str]:
    """Map every known name to its usual letter and signs. ``NoteNames`` overrides the few that are ambiguous."""
    translations = _CHROMATIC_SOL_FA | _GERMAN_SHARPS | _GERMAN_FLATS
    for letter, names in _NATURAL_NAMES.items():
        for name in names:
            # The sign for a flat is a letter, and so is part of the word, as in "lab".
            for flats in ("", "b", "bb"):
                translations[name + flats] = letter + flats
    return translations


_USUAL_TRANSLATIONS = _usual_translations()


def without_accents(text: str) -> str:
    """Take the accents off letters, so that ``ré`` becomes ``re``."""
    decomposed = unicodedata.normalize("NFD", text)
    return "".join(character for character in decomposed if not unicodedata.combining(character))


class NoteNames:
    """A translator for the note names of one text.

    A few names mean different notes in different traditions, and the other names in the text say which is meant.
    """

    def __init__(self, names: Iterable[str]) -> None:
        """Choose the tradition from the ``names`` of all the notes of a text, in lower case."""
        used: set[str] = set()
        for name in names:
            used.update(_WORD.findall(name))
        self._translations = dict(_USUAL_TRANSLATIONS)

        # Where B natural is H, B is B flat. Dutch has the same endings as German, but calls that note Bes.
        has_german_flats = not used.isdisjoint(_GERMAN_FLATS) and "bes" not in used
        if used & _NAMES_WITH_H or has_german_flats:
            self._translations["b"] = "bb"
        # A text that writes E as Mi means E flat by Me. One that writes B as Ti means B flat by Te, and G sharp by Si.
        if "mi" in used:
            self._translations["me"] = "eb"
        if "ti" in used:
            self._translations["te"] = "bb"
            self._translations["si"] = "g#"

    def in_letters(self, name: str) -> str:
        """Translate the word that begins a note, so that ``sol#4`` becomes ``g#4``. An unknown word stays as it is."""
        word = _WORD.match(name)
        if not word:
            return name
        letters = self._translations.get(word[0], word[0])
        return letters + name[word.end() :]
