"""``include=`` and ``exclude=``: choosing among a collection's files by their paths."""

import os
import unicodedata
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from melodyhmm.errors import InputError


class Globs(NamedTuple):
    """A file is chosen if it fits one of ``include``, or there are none, and fits none of ``exclude``."""

    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    @classmethod
    def of(cls, include: Any = None, exclude: Any = None) -> "Globs":
        """Each is ``None``, a glob, several with commas between them, or a list."""
        return cls(_patterns("include", include), _patterns("exclude", exclude))

    def __bool__(self) -> bool:
        return bool(self.include or self.exclude)

    def __str__(self) -> str:
        return " and ".join(f"{key}=" for key, patterns in self._asdict().items() if patterns)

    def choose(self, inside: str, whole: str) -> bool:
        """``inside`` is the file's path within the collection, and ``whole`` is the path that results give."""
        steps = _plain(inside).split("/")
        # Any run of folders and the name counts, so that `*.mid`, `drafts` and `drafts/*` all fit at any depth.
        paths = ["/".join(steps[first:last]) for last in range(1, len(steps) + 1) for first in range(last)]

        def fits(patterns: tuple[str, ...]) -> bool:
            return any(
                pattern in (*paths, _plain(whole))
                or any(fnmatchcase(path, pattern) for path in paths)
                or ("/" in pattern and not pattern.startswith("*") and fnmatchcase(_plain(whole), pattern))
                for pattern in patterns
            )

        return (not self.include or fits(self.include)) and not fits(self.exclude)


EVERYTHING = Globs()


def _plain(path: str) -> str:
    return unicodedata.normalize("NFC", path.replace(os.sep, "/")).lower()


def _patterns(key: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    listed = (
        [given, *given.split(",")] if isinstance(given, str) else [given] if isinstance(given, os.PathLike) else given
    )
    if not isinstance(listed, list | tuple) or not all(isinstance(glob, str | os.PathLike) for glob in listed):
        raise InputError(f"{key} must be a glob, such as *.flac, or a list of them, not {given!r}")
    globs = (_plain(os.fspath(glob)).strip().removeprefix("./").rstrip("/") for glob in listed)
    # As in a shell, `**/` may stand for no folder at all.
    return tuple(dict.fromkeys(form for glob in globs if glob for form in (glob, glob.replace("**/", ""))))
