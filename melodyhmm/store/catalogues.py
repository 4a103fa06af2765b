"""Catalogues: records of which content each path of a collection had, so that an unchanged file is not even read.

The index, which is the folder of cached features, has one catalogue for each collection. It has a row for each file,
with the digest under which the file's features are stored, and the size and times that show whether it has changed.

On disk, a catalogue's file holds a line with a checksum of the rest, a line of JSON with the paths, and then a row of
``_ROW`` for each path. ``NAME.rows`` has the whole catalogue, and ``NAME.changes`` may have a few newer rows. That is
format 2. Format 1, which is only read, was JSON throughout.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, digest_of, reporting_unwritable, write_atomically
from melodyhmm.io.pitch_tracks import is_pitch_track

Signature = tuple[int, int, int]  # a file's size in bytes, and its modification and change times in nanoseconds
_ROW = np.dtype([("signature", "<i8,<i8,<i8"), ("digest", "V16"), ("midi", "?"), ("seconds", "<f8")])
# A pitch track's key ends in this. Change it when tracks are read differently, so that no index keeps a misreading.
_TRACK_READING = b"f0:2"
# If less than this share of the rows changed, they go to `NAME.changes`, so a large catalogue is seldom rewritten.
_FEW_CHANGES = 0.1


class Known(NamedTuple):
    """What is known of one file: a row of a catalogue.

    Attributes:
        signature: The file's size and times when it was read.
        digest: The ``content_key`` by which the index knows the file's features. Samples in memory have ``b""``.
        midi: Whether the file holds notes, as MIDI or as a score, and not sound.
        seconds: The length of the file's music.
        problems: For a file of several tunes, why some of them could not be read.
    """

    signature: Signature
    digest: bytes
    midi: bool
    seconds: float
    problems: tuple[str, ...] = ()


Rows = dict[str, Known]  # by the path in the collection


def signature_of(path: PathLike) -> Signature:
    """Return a file's size and times, or raise ``FileError``.

    Any write changes them: a program can restore a file's modification time, but not its change time.
    """
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path for each of many files is slow)
    except OSError as error:
        raise FileError(path, error) from None
    return status.st_size, _in_64_bits(status.st_mtime_ns), _in_64_bits(status.st_ctime_ns)


def signature_or_none(path: PathLike) -> Signature | None:
    """Return a file's size and times, or ``None`` if the file is gone or cannot be reached."""
    try:
        return signature_of(path)
    except FileError:
        return None


def _in_64_bits(nanoseconds: int) -> int:
    """Wrap a time around into a signed 64-bit integer.

    Such an integer holds the years 1678 to 2262. Other times, once wrapped, still differ from one another.
    """
    return (nanoseconds + (1 << 63)) % (1 << 64) - (1 << 63)


def content_key(path: Path) -> bytes:
    """Compute the 16-byte key under which the index stores a file's features.

    It is the digest of the file's bytes. For a pitch track, its end is replaced by the version of the track reader.
    """
    digest = digest_of(path)
    if is_pitch_track(path):
        return digest[: -len(_TRACK_READING)] + _TRACK_READING
    return digest


def is_current(known: Known, path: PathLike, signature: Signature | None) -> bool:
    """Check whether a catalogue's row is still valid for the file at ``path``, whose size and times are ``signature``.

    It is not if the file has changed, or if it is a pitch track that another version of the reader indexed.
    """
    if is_pitch_track(path) and not known.digest.endswith(_TRACK_READING):
        return False
    return known.signature == signature


class Catalogue:
    """The rows of one collection, as the index at ``folder`` held them when this object was made.

    A catalogue that is missing or damaged has no rows.

    Attributes:
        root: The collection's real path. It is ``None`` unless the index has the catalogue in format 2.
        rows: What is known of each file, by its path in the collection.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._first_format_path = folder / "v1/catalogues" / f"{name}.json"
        self._base_path = folder / "v2/catalogues" / f"{name}.rows"
        self._changes_path = folder / "v2/catalogues" / f"{name}.changes"

        self.root, self._base_rows = _read(self._base_path)
        if self.root:
            _, changes = _read(self._changes_path)
            self.rows = self._base_rows | changes if changes else self._base_rows  # a copy of millions is slow
        else:
            self.rows = _read_first_format(self._first_format_path)

    @classmethod
    def of(cls, folder: Path, collection: Path) -> "Catalogue":
        """Read the catalogue of the file or folder ``collection`` from the index at ``folder``."""
        real_path = os.path.realpath(collection)
        return cls(folder, xxhash.xxh3_64_hexdigest(os.fsencode(real_path)))

    @classmethod
    def all_in(cls, folder: Path) -> list["Catalogue"]:
        """Read every catalogue of the index at ``folder``, in either format."""
        paths = (*folder.glob("v1/catalogues/*.json"), *folder.glob("v2/catalogues/*.rows"))
        names = {path.stem for path in paths}
        return [cls(folder, name) for name in sorted(names)]

    def replace(self, collection: PathLike, rows: Rows) -> None:
        """Save ``rows`` to disk as the whole catalogue of the file or folder ``collection``, or raise ``FileError``.

        If no row is dropped and few differ from ``NAME.rows``, only those few are written, to ``NAME.changes``.
        Otherwise ``NAME.rows`` is rewritten. This object's own ``rows`` are not updated.
        """
        if self.root and rows == self.rows:
            return
        changes = {name: known for name, known in rows.items() if self._base_rows.get(name) != known}
        drops_no_row = self._base_rows.keys() <= rows.keys()
        with reporting_unwritable(self._base_path):
            root = os.path.realpath(collection)
            self._base_path.parent.mkdir(parents=True, exist_ok=True)
            if drops_no_row and len(changes) < _FEW_CHANGES * len(rows):
                _write(self._changes_path, root, changes)
            else:
                self._changes_path.unlink(missing_ok=True)
                _write(self._base_path, root, rows)

    def delete(self) -> None:
        """Delete the catalogue's files, or raise ``FileError``."""
        for path in (self._first_format_path, self._changes_path, self._base_path):
            with reporting_unwritable(path):
                path.unlink(missing_ok=True)


def _write(path: Path, root: str, rows: Rows) -> None:
    """Write one file of a catalogue, in format 2."""
    problems = {name: known.problems for name, known in rows.items() if known.problems}
    header = json.dumps({"root": root, "names": list(rows), "problems": problems}).encode()
    table = np.array([(known.signature, known.digest, known.midi, known.seconds) for known in rows.values()], _ROW)
    body = header + b"\n" + table.tobytes()
    checksum = xxhash.xxh3_64_hexdigest(body).encode()
    write_atomically(path, checksum + b"\n" + body, durable=False)


def _read_checked(path: Path) -> bytes:
    """Read what follows a file's line of checksum, or raise ``ValueError`` if the checksum does not hold."""
    checksum, body = path.read_bytes().split(b"\n", 1)
    if checksum.decode() != xxhash.xxh3_64_hexdigest(body):
        raise ValueError("the checksum differs")
    return body


def _read(path: Path) -> tuple[str | None, Rows]:
    """Read one file of a catalogue in format 2.

    Returns:
        The collection's real path, and the rows. For a missing or damaged file, they are ``None`` and no rows.
    """
    try:
        header_line, table_bytes = _read_checked(path).split(b"\n", 1)
        header = json.loads(header_line)
        table = np.frombuffer(table_bytes, _ROW)
        columns = [table[field].tolist() for field in ("signature", "digest", "midi", "seconds")]
        rows = dict(zip(header["names"], map(Known, *columns), strict=True))
    except (OSError, ValueError):
        return None, {}
    for name, problems in header["problems"].items():
        rows[name] = rows[name]._replace(problems=tuple(problems))
    return header["root"], rows


def _read_first_format(path: Path) -> Rows:
    """Read the rows from a file of format 1, which holds JSON. A missing or damaged file has none."""
    try:
        rows = json.loads(_read_checked(path))
        return {
            name: Known(tuple(signature), bytes.fromhex(digest), midi, seconds)
            for name, (signature, digest, midi, seconds, *_) in rows.items()
        }
    except (OSError, ValueError):
        return {}
