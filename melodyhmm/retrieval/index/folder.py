"""The folder that keeps extracted features. ``docs/scale.md`` describes the format.

Entries are named by their file's content, so a moved or copied file needs no new work. A *catalogue* for each
collection remembers which content a path had, so an unchanged file is not even read. Everything is written by renaming
and can be computed again, so writers need no lock: the worst that a race can do is repeat some work.
"""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import platformdirs
import xxhash

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, expand, make_folder, open_regular, write_atomically

FORMAT_VERSION = 1
DEFAULT = "auto"
MIDI_FEATURES = "notes-1"
_ABANDONED_SECONDS = 24 * 3600
logger = logging.getLogger(__name__)

Signature = tuple[int, int, int]


class Known(NamedTuple):
    """A catalogue's row."""

    signature: Signature
    digest: str
    midi: bool
    seconds: float
    problems: tuple[str, ...] = ()  # with some of a book's tunes


def signature_of(path: Path) -> Signature:
    """Any write changes this: a program can restore a file's modification time, but not its change time."""
    try:
        status = path.stat()
    except OSError as error:
        raise FileError(path, error) from None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest_of(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with open_regular(path) as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


@dataclass(frozen=True)
class Index:
    """``folder`` is read and written. ``spare`` is a temporary one, which takes what cannot be written there."""

    folder: Path
    spare: Path

    def entry_paths(self, features: str, digest: str) -> tuple[Path, Path]:
        name = f"v{FORMAT_VERSION}/{features}/{digest[:2]}/{digest}.safetensors"
        return self.folder / name, self.spare / name

    def _catalogue_path(self, collection: Path) -> Path:
        name = xxhash.xxh3_64_hexdigest(os.fsencode(os.path.realpath(collection)))
        return self.folder / f"v{FORMAT_VERSION}" / "catalogues" / f"{name}.json"

    def read_catalogue(self, collection: Path) -> dict[str, Known]:
        return _read_catalogue(self._catalogue_path(collection))

    def write_catalogue(self, collection: Path, old: dict[str, Known], new: dict[str, Known]) -> None:
        """Replace the catalogue, and delete the entries of content that has left every catalogue."""
        path = self._catalogue_path(collection)
        with suppress(OSError, FileError):  # a catalogue only saves time
            if new != old:
                rows = json.dumps(new)
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, f"{xxhash.xxh3_64_hexdigest(rows.encode())}\n{rows}".encode(), durable=False)
            if gone := {known.digest for known in old.values()} - {known.digest for known in new.values()}:
                gone -= {
                    known.digest for other in path.parent.glob("*.json") for known in _read_catalogue(other).values()
                }
                for features in path.parent.parent.iterdir():
                    for digest in gone:
                        self.entry_paths(features.name, digest)[0].unlink(missing_ok=True)

    def sweep(self) -> None:
        """Delete the temporary files that killed writers left."""
        for scratch in (self.folder / f"v{FORMAT_VERSION}").rglob(".*.tmp"):
            with suppress(OSError):
                if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                    scratch.unlink()


def _read_catalogue(path: Path) -> dict[str, Known]:
    with suppress(OSError, ValueError, TypeError):
        checksum, rows = path.read_bytes().split(b"\n", 1)
        if checksum.decode() == xxhash.xxh3_64_hexdigest(rows):
            return {
                name: Known(tuple(row[0]), row[1], row[2], row[3], *map(tuple, row[4:]))
                for name, row in json.loads(rows).items()
            }
    return {}


@contextmanager
def open_index(location: PathLike | None) -> Iterator[Index]:
    """``"auto"`` is in the user's cache folder. With ``None``, features last only until the block ends."""
    with TemporaryDirectory(prefix="melodyhmm-", ignore_cleanup_errors=True) as spare:
        if location is None:
            yield Index(Path(spare), Path(spare))
            return
        folder = platformdirs.user_cache_path("melodyhmm") / "index" if location == DEFAULT else expand(location)
        with suppress(FileError):  # what it holds can still be read; the first failed write gives the warning
            make_folder(folder)
        yield Index(folder.absolute(), Path(spare))
