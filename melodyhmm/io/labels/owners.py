"""Working out which recording each file of marks (a person's verdicts on stretches of it) belongs to.

Marks are stored under a name, which is the path that their recording had when it was first marked, and are never moved.
The folder's register, a JSON file, describes the recording that owns each name, so that its marks follow it when it is
renamed, and do not pass to another recording that takes its path. ``docs/workbench.md`` has the format.

A recording is recognised by the digest of its bytes or, if those have changed, by its outline: up to 64 numbers that
trace the loudness or the pitch of its opening, and that survive new tags, gain and encoding.
"""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.io.files import digest_of, read_text, write_atomically
from melodyhmm.io.outlines import are_alike, outline_of, seconds_of

FORMAT_VERSION = 2
REGISTER_FILE = "melodyhmm-marks.json"
_SAME_LENGTH_SECONDS = 0.1  # encoding a recording anew may change its length by this much


class Owner(NamedTuple):
    """A recording, as it was when one of its marks last changed."""

    path: str  # inside the collection, with forward slashes
    size: int  # bytes
    digest: str
    seconds: float
    outline: list[float]  # as `outline_of` gives it


class Ownership(NamedTuple):
    """The outcome of matching a folder's marks with a collection's recordings."""

    names: dict[Path, str]  # for each recording with marks, the name that they are stored under
    changed: list[Path]  # recordings that still have their path and their sound, but not their bytes
    lost: list[str]  # names whose recordings are gone


def holds_marks(folder: Path) -> bool:
    """Check whether a folder is one of marks, which it is if it has a register."""
    return os.path.isfile(folder / REGISTER_FILE)  # noqa: PTH113 (Path's can raise)


class Register:
    """A folder's record of which recording owns each name under which marks are stored.

    Args:
        folder: The folder of marks.
        names: The names that have a file of marks in it now.
    """

    def __init__(self, folder: Path, names: Collection[str]) -> None:
        """Read the register, and refuse one that is damaged or newer. Entries with no marks left are dropped."""
        self._file = folder / REGISTER_FILE
        self._names = sorted(names)
        owners = _read_owners(folder) if holds_marks(folder) else {}
        self._owners = {name: owner for name, owner in owners.items() if name in names}

    def match(self, root: Path, recordings: Sequence[Path]) -> Ownership:
        """Match each name to at most one of the ``recordings``, which were found at ``root``.

        A name goes first to the file that has its owner's path and bytes, then to one that has those bytes under
        another path, and last to the file at that path if it has other bytes but sounds the same.
        """
        base = self._base(root)
        unclaimed = {_absolute(recording): recording for recording in recordings}
        names = {}

        displaced = []  # the names whose recording is no longer at its path with the same bytes
        for name in self._names:
            path = base / self._path_of(name)
            owner = self._owners.get(name)
            if not path.is_file() or (owner and not _is_same_file(path, owner)):
                displaced.append(name)
            elif str(path) in unclaimed:  # otherwise it is where it was, but was not asked about
                names[unclaimed.pop(str(path))] = name

        moved = self._claim_moved(displaced, unclaimed)
        for name, recording in moved.items():
            names[recording] = name

        changed = []
        lost = []
        for name in displaced:
            if name in moved:
                continue
            path = base / self._path_of(name)
            owner = self._owners.get(name)
            if owner and str(path) in unclaimed and _is_same_performance(path, owner):
                recording = unclaimed.pop(str(path))
                names[recording] = name
                changed.append(recording)
            else:
                lost.append(name)
        return Ownership(names, changed, lost)

    def enter(self, root: Path, lengths: Mapping[Path, float], names: Mapping[Path, str]) -> dict[Path, str]:
        """Save some recordings' present paths and contents, and return the name to store each one's marks under.

        Args:
            root: The collection's folder, or its only file.
            lengths: The seconds of each recording whose marks are about to change.
            names: The names that recordings have already, from ``match``.
        """
        base = self._base(root)
        entered = {}
        for recording, seconds in lengths.items():
            path = Path(_absolute(recording)).relative_to(base).as_posix()
            name = names.get(recording) or self._unused_name(path)
            digest = _digest_of(recording)
            before = self._owners.get(name)
            outline = before.outline if before and before.digest == digest else _outline_of(recording, digest)
            self._owners[name] = Owner(path, recording.stat().st_size, digest, round(seconds, 3), outline)
            entered[recording] = name
        self._save()
        return entered

    def _unused_name(self, path: str) -> str:
        """Return a recording's ``path`` as its name, with a number after it if another recording's marks have that."""
        name = path
        number = 1
        while name in self._names or name in self._owners:
            number += 1
            name = f"{path} ({number})"
        return name

    def _save(self) -> None:
        owners = {name: owner._asdict() for name, owner in sorted(self._owners.items())}
        write_atomically(self._file, json.dumps({"version": FORMAT_VERSION, "recordings": owners}).encode())

    def _path_of(self, name: str) -> str:
        """Return the path inside the collection at which a name's recording was last seen."""
        return self._owners[name].path if name in self._owners else name

    def _base(self, root: Path) -> Path:
        """Find the folder that the register's paths are relative to.

        That is ``root``, unless the user has asked about only a part of the collection that was marked. So if any path
        is missing there, it is whichever of ``root`` and the folders above it has the most of them.
        """
        folder = Path(_absolute(root if root.is_dir() else root.parent))
        paths = [self._path_of(name) for name in self._names]
        if all((folder / path).is_file() for path in paths):
            return folder
        return max([folder, *folder.parents], key=lambda base: _count_files(base, paths))

    def _claim_moved(self, names: Sequence[str], unclaimed: dict[str, Path]) -> dict[str, Path]:
        """Find renamed recordings by their size and digest, and return each by the name of its marks.

        Args:
            names: The names whose recordings are not where they were.
            unclaimed: The recordings that have no name yet, by absolute path. Those that are found are removed from it.
        """
        owners = {name: self._owners[name] for name in names if name in self._owners}
        if not owners:
            return {}
        sizes = {owner.size for owner in owners.values()}
        of_right_size = [path for path in unclaimed if _size_of(Path(path)) in sizes]
        moved = {}
        for path in of_right_size:
            for name, owner in owners.items():
                if name not in moved and _is_same_file(Path(path), owner):
                    moved[name] = unclaimed.pop(path)
                    break
        return moved


def _read_owners(folder: Path) -> dict[str, Owner]:
    """Read the entries of a folder's register, by the names of their marks. A register of format 1 has none."""
    file = folder / REGISTER_FILE
    try:
        stored = json.loads(read_text(file))
        if stored["version"] > FORMAT_VERSION:
            raise FileError(folder, "these marks were written by a newer melodyhmm; upgrade to read them")
        return {name: Owner(**owner) for name, owner in stored.get("recordings", {}).items()}
    except FileError:  # a FileError is a ValueError too, and says more than the message below
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise FileError(file, 'damaged; put {"version": 1} in it, and the marks will be read') from None


def _absolute(path: Path) -> str:
    """Make a path absolute, and drop any ``..`` in it without following links. No method of ``Path`` does that."""
    return os.path.abspath(path)  # noqa: PTH100


def _count_files(folder: Path, paths: Sequence[str]) -> int:
    return sum(os.path.isfile(folder / path) for path in paths)  # noqa: PTH113 (Path's can raise)


def _size_of(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None


def _is_same_file(path: Path, owner: Owner) -> bool:
    """Check whether a file has the owner's bytes. It is hashed only if it has the right size."""
    return _size_of(path) == owner.size and _digest_of(path) == owner.digest


def _digest_of(path: Path) -> str:
    """Return the digest of a file's bytes, which is computed again only after the file has changed."""
    status = path.stat()
    return _remembered_digest(path, status.st_ctime_ns, status.st_mtime_ns, status.st_ino)


@lru_cache(maxsize=1 << 16)
def _remembered_digest(path: Path, *_state: int) -> str:
    """Hash a file, and cache the result. A server asks at every mark, and a recording can have gigabytes.

    ``_state`` has the file's timestamps and inode. It is only part of the cache's key, so a changed file is hashed
    anew.
    """
    return digest_of(path).hex()


def _is_same_performance(path: Path, owner: Owner) -> bool:
    """Check whether a file with other bytes sounds as the owner did, as after new tags, gain or encoding."""
    try:
        digest = _digest_of(path)
        is_alike = are_alike(_outline_of(path, digest), owner.outline)
        return is_alike and abs(_seconds_of(path, digest) - owner.seconds) <= _SAME_LENGTH_SECONDS
    except (FileError, OSError):
        return False


@lru_cache(maxsize=1 << 10)
def _outline_of(path: Path, _digest: str) -> list[float]:
    """Compute a file's outline. ``_digest`` is only part of the cache's key, so a changed file is read anew."""
    return outline_of(path)


@lru_cache(maxsize=1 << 10)
def _seconds_of(path: Path, _digest: str) -> float:
    """Measure a file's length. ``_digest`` is only part of the cache's key, so a changed file is read anew."""
    return seconds_of(path)
