"""Finding the file that a set's table means, however it spells the name."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from melodyhmm.errors import suggestion
from melodyhmm.io.folders import find_media
from melodyhmm.io.tables import Row


class FileNames:
    """Finds a file by its path in its folder, its name or its stem, in that order; and last in any letter case.

    Args:
        folders: are searched recursively.
        also: more suffixes to take, beside those of recordings and of notes.
    """

    def __init__(self, folders: Iterable[Path], also: tuple[str, ...] = ()) -> None:
        self._by_path: dict[str, set[str]] = defaultdict(set)
        self._by_name: dict[str, set[str]] = defaultdict(set)
        self._by_stem: dict[str, set[str]] = defaultdict(set)
        self._by_any_case: dict[str, set[str]] = defaultdict(set)
        for folder in folders:
            files, _ = find_media(folder, also)
            for file in files:
                self._add(str(file), file.relative_to(folder))

    def _add(self, file: str, inside: Path) -> None:
        spellings = ((self._by_path, inside.as_posix()), (self._by_name, inside.name), (self._by_stem, inside.stem))
        for table, spelling in spellings:
            table[spelling].add(file)
            self._by_any_case[_folded(spelling)].add(file)

    def find(self, row: Row, column: str, what: str) -> str:
        """Return the whole path of the file in a row's ``column``. An error calls it a ``what``, such as "query"."""
        word = row.cells.get(column, "")
        found = (
            self._by_path.get(word)
            or self._by_name.get(word)
            or self._by_stem.get(word)
            or self._by_any_case.get(_folded(word))
        )
        if not found:
            raise row.error(f"there is no {what} '{word}'{suggestion(word, self._by_name, list_all=False)}")
        if len(found) > 1:
            raise row.error(f"more than one {what} is called '{word}'; give its path in the folder")
        return next(iter(found))


def _folded(word: str) -> str:
    """Spell a path so that letter case, the way accents are stored and the kind of slash make no difference."""
    return unicodedata.normalize("NFC", word).casefold().replace("\\", "/")
