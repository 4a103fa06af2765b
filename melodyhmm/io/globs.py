"""``include=`` and ``exclude=``: choosing among a collection's files by their paths."""

import os
import unicodedata
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from melodyhmm.errors import InputError


class Globs(NamedTuple):
    """The patterns that choose some of a collection's files. Without any, the value is false and chooses them all.

    A file is chosen if it fits one of ``include``, or there are none, and fits none of ``exclude``. Case is ignored.
    """

    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    @classmethod
    def of(cls, include: Any = None, exclude: Any = None) -> "Globs":
        """Read the user's settings. Each is ``None``, a glob, several with commas between them, or a list."""
        return cls(_read_patterns("include", include), _read_patterns("exclude", exclude))

    def __bool__(self) -> bool:
        return bool(self.include or self.exclude)

    def __str__(self) -> str:
        """Name the settings that are in use, for a message."""
        return " and ".join(f"{key}=" for key, patterns in self._asdict().items() if patterns)

    def choose(self, inside: str, whole: str) -> bool:
        """Check whether a file is chosen.

        Args:
            inside: The file's path within the collection.
            whole: The file's path as results give it.
        """
        subpaths = _subpaths(_normalise(inside))
        whole = _normalise(whole)
        if self.include and not any(_fits(pattern, subpaths, whole) for pattern in self.include):
            return False
        return not any(_fits(pattern, subpaths, whole) for pattern in self.exclude)


EVERYTHING = Globs()


def _normalise(path: str) -> str:
    """Spell a path or a pattern in one way: in lower case, with composed accents and forward slashes."""
    return unicodedata.normalize("NFC", path.replace(os.sep, "/")).lower()


def _subpaths(path: str) -> list[str]:
    """List every part of a path that consists of whole, consecutive components: ``a/b`` gives ``a``, ``a/b`` and ``b``.

    Patterns are matched against these, so that ``*.mid``, ``drafts`` and ``drafts/*`` all fit at any depth.
    """
    steps = path.split("/")
    return ["/".join(steps[first:end]) for end in range(1, len(steps) + 1) for first in range(end)]


def _fits(pattern: str, subpaths: list[str], whole: str) -> bool:
    """Check whether a glob matches a file.

    Args:
        pattern: The glob, normalised.
        subpaths: The parts of the file's path within its collection, from ``_subpaths``.
        whole: The file's path as results give it, which includes the collection's own folder.
    """
    # A name such as `take [2].wav` fits itself, though as a glob it would not.
    if pattern in subpaths or pattern == whole:
        return True
    if any(fnmatchcase(subpath, pattern) for subpath in subpaths):
        return True
    # The folders above the collection count only for a pattern that spells a path from its start.
    spells_a_path = "/" in pattern and not pattern.startswith("*")
    return spells_a_path and fnmatchcase(whole, pattern)


def _read_patterns(key: str, setting: Any) -> tuple[str, ...]:
    """Turn the value of the setting called ``key`` into distinct, normalised patterns, or raise ``InputError``."""
    if setting is None:
        return ()
    if isinstance(setting, str):
        globs = [setting, *setting.split(",")]  # a comma may also be part of a name
    elif isinstance(setting, os.PathLike):
        globs = [os.fspath(setting)]
    elif isinstance(setting, list | tuple) and all(isinstance(glob, str | os.PathLike) for glob in setting):
        globs = [os.fspath(glob) for glob in setting]
    else:
        raise InputError(f"{key} must be a glob, such as *.flac, or a list of them, not {setting!r}")

    patterns = []
    for glob in globs:
        pattern = _normalise(glob).strip().removeprefix("./").rstrip("/")
        if pattern:
            patterns.append(pattern)
            patterns.append(pattern.replace("**/", ""))  # as in a shell, `**/` may stand for no folder at all
    return tuple(dict.fromkeys(patterns))
