"""Which recording each file of marks belongs to.

Marks are stored under the path that their recording had when it was first marked, and are never moved. The folder's
register says what that recording held, so that its marks follow it when it is renamed, and do not pass to another
recording that takes its name. ``docs/web.md`` has the format.
"""

import json
import os
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.files import digest_of, read_text, write_atomically
from melodyhmm.io.outlines import are_alike, outline_of, seconds_of

FORMAT_VERSION = 2
REGISTER_FILE = "melodyhmm-marks.json"
_SAME_LENGTH_SECONDS = 0.1


class Owner(NamedTuple):
    """A recording, as it was when one of its marks last changed."""

    path: str  # inside the collection, with forward slashes
    size: int  # bytes
    digest: str
    seconds: float
    outline: list[float]  # as `outline_of` gives it


class Ownership(NamedTuple):
    names: dict[Path, str]  # for each recording with marks, the name that they are stored under
    changed: list[Path]  # recordings that still have their path and their sound, but not their bytes
    lost: list[str]  # names whose recordings are gone


def holds_marks(folder: Path) -> bool:
    return os.path.isfile(folder / REGISTER_FILE)  # noqa: PTH113 (Path's can raise)


class Register:
    """A folder's register as it is now, and the ``names`` under which the folder has marks."""

    def __init__(self, folder: Path, names: Collection[str]) -> None:
        """Read the register, and refuse one that is damaged or newer. Entries with no marks left are dropped."""
        self._file = folder / REGISTER_FILE
        self._names = sorted(names)
        self._owners: dict[str, Owner] = {}  # format 1 had none
        if not holds_marks(folder):
            return
        try:
            stored = json.loads(read_text(self._file))
            if stored["version"] > FORMAT_VERSION:
                raise FileError(folder, "these marks were written by a newer melodyhmm; upgrade to read them")
            owners = {name: Owner(**owner) for name, owner in stored.get("recordings", {}).items()}
        except FileError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise FileError(self._file, 'damaged; put {"version": 1} in it, and the marks will be read') from None
        self._owners = {name: owner for name, owner in owners.items() if name in names}

    def match(self, root: Path, recordings: Sequence[Path]) -> Ownership:
        """Give each name to at most one of the ``recordings``, which were found at ``root``."""
        base = self._base(root)
        free = {os.path.abspath(recording): recording for recording in recordings}  # noqa: PTH100 (it also drops "..")
        ownership = Ownership({}, [], [])
        waiting = []
        for name in self._names:
            path = base / self._path_of(name)
            owner = self._owners.get(name)
            if not path.is_file() or (owner and not _is_same_file(path, owner)):
                waiting.append(name)
            elif str(path) in free:  # otherwise it is where it was, but was not asked about
                ownership.names[free.pop(str(path))] = name
        moved = self._moved([name for name in waiting if name in self._owners], free)
        ownership.names.update({recording: name for name, recording in moved.items()})
        for name in (name for name in waiting if name not in moved):
            path = base / self._path_of(name)
            owner = self._owners.get(name)
            if owner and str(path) in free and _is_same_performance(path, owner):
                ownership.changed.append(free[str(path)])
                ownership.names[free.pop(str(path))] = name
            else:
                ownership.lost.append(name)
        return ownership

    def enter(self, root: Path, recordings: Sequence[Path], marked: Path, seconds: float) -> str:
        """Record the ``marked`` recording as it is now, and give the name for its marks."""
        ownership = self.match(root, recordings)
        path = Path(os.path.abspath(marked)).relative_to(self._base(root)).as_posix()  # noqa: PTH100
        unused = (f"{path} ({number})" if number > 1 else path for number in count(1))
        name = ownership.names.get(marked) or next(name for name in unused if name not in self._names)
        digest = _digest_of(marked)
        self._owners[name] = Owner(path, marked.stat().st_size, digest, round(seconds, 3), _outline_of(marked, digest))
        owners = {name: owner._asdict() for name, owner in sorted(self._owners.items())}
        write_atomically(self._file, json.dumps({"version": FORMAT_VERSION, "recordings": owners}).encode())
        return name

    def _path_of(self, name: str) -> str:
        return self._owners[name].path if name in self._owners else name

    def _base(self, root: Path) -> Path:
        """Find the collection that was marked: ``root``, or a folder above it if only a part is asked about."""
        root = Path(os.path.abspath(root if root.is_dir() else root.parent))  # noqa: PTH100
        paths = [self._path_of(name) for name in self._names]
        if all((root / path).is_file() for path in paths):
            return root
        return max([root, *root.parents], key=lambda base: sum(os.path.isfile(base / path) for path in paths))  # noqa: PTH113

    def _moved(self, names: Sequence[str], free: dict[str, Path]) -> dict[str, Path]:
        """Find those names' recordings by their content, and take them out of ``free``."""
        moved = {}
        sizes = {self._owners[name].size for name in names}
        for path in [path for path in free if names and _size_of(Path(path)) in sizes]:
            for name in names:
                if name not in moved and _is_same_file(Path(path), self._owners[name]):
                    moved[name] = free.pop(path)
                    break
        return moved


def _size_of(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None


def _is_same_file(path: Path, owner: Owner) -> bool:
    return _size_of(path) == owner.size and _digest_of(path) == owner.digest


def _digest_of(path: Path) -> str:
    status = path.stat()
    return _remembered_digest(path, status.st_ctime_ns, status.st_mtime_ns, status.st_ino)


@lru_cache(maxsize=1 << 16)
def _remembered_digest(path: Path, *_state: int) -> str:
    """Hash a file once for each ``_state`` of it. A server asks at every mark, and a recording can have gigabytes."""
    return digest_of(path).hex()


def _is_same_performance(path: Path, owner: Owner) -> bool:
    """Say whether a file with other bytes sounds as the owner did, as after new tags, gain or encoding."""
    try:
        digest = _digest_of(path)
        is_alike = are_alike(_outline_of(path, digest), owner.outline)
        return is_alike and abs(_seconds_of(path, digest) - owner.seconds) <= _SAME_LENGTH_SECONDS
    except (FileError, OSError):
        return False


@lru_cache(maxsize=1 << 10)
def _outline_of(path: Path, _digest: str) -> list[float]:
    return outline_of(path)


@lru_cache(maxsize=1 << 10)
def _seconds_of(path: Path, _digest: str) -> float:
    return seconds_of(path)
