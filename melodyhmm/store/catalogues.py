"""Which content each path of a collection had, so that an unchanged file is not even read."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, digest_of, write_atomically
from melodyhmm.io.pitch_tracks import is_pitch_track

Signature = tuple[int, int, int]
_ROW = np.dtype([("signature", "<i8,<i8,<i8"), ("digest", "V16"), ("midi", "?"), ("seconds", "<f8")])
# A pitch track's key ends in this. Change it when tracks are read differently, so that no index keeps a misreading.
_TRACK_READING = b"f0:2"
_FEW_CHANGES = 0.1  # of the rows; so many are written beside the others


class Known(NamedTuple):
    """A catalogue's row."""

    signature: Signature
    digest: bytes
    midi: bool  # or a score
    seconds: float
    problems: tuple[str, ...] = ()  # with some of a book's tunes


Rows = dict[str, Known]  # by the path in the collection


def signature_of(path: PathLike) -> Signature:
    """Any write changes this: a program can restore a file's modification time, but not its change time."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path for each of many files is slow)
    except OSError as error:
        raise FileError(path, error) from None
    return status.st_size, _in_64_bits(status.st_mtime_ns), _in_64_bits(status.st_ctime_ns)


def _in_64_bits(nanoseconds: int) -> int:
    """They hold the years 1678 to 2262. Other times wrap around, and still differ from one another."""
    return (nanoseconds + (1 << 63)) % (1 << 64) - (1 << 63)


def content_key(path: Path) -> bytes:
    """Give the 16 bytes by which the index knows a file's features."""
    digest = digest_of(path)
    if is_pitch_track(path):
        return digest[: -len(_TRACK_READING)] + _TRACK_READING
    return digest


def is_current(known: Known, path: str, signature: Signature | None) -> bool:
    """Say whether a catalogue's row still describes the file, as this release reads it."""
    if is_pitch_track(path) and not known.digest.endswith(_TRACK_READING):
        return False
    return known.signature == signature


class Catalogue:
    """One collection's, in the index at ``folder``. ``root`` is unknown for one of format 1."""

    def __init__(self, folder: Path, name: str) -> None:
        self._first_format = folder / "v1/catalogues" / f"{name}.json"
        self._whole, self._changes = (folder / "v2/catalogues" / f"{name}.{kind}" for kind in ("rows", "changes"))
        self.root, self._base = _read(self._whole)
        changes = _read(self._changes)[1]
        self.rows = (
            (self._base | changes if changes else self._base) if self.root else _read_first_format(self._first_format)
        )

    @classmethod
    def of(cls, folder: Path, collection: Path) -> "Catalogue":
        return cls(folder, xxhash.xxh3_64_hexdigest(os.fsencode(os.path.realpath(collection))))

    @classmethod
    def all_in(cls, folder: Path) -> list["Catalogue"]:
        paths = (*folder.glob("v1/catalogues/*.json"), *folder.glob("v2/catalogues/*.rows"))
        return [cls(folder, name) for name in sorted({path.stem for path in paths})]

    def replace(self, collection: PathLike, rows: Rows) -> None:
        """Raises ``FileError``."""
        if self.root and rows == self.rows:
            return
        changes = {name: known for name, known in rows.items() if self._base.get(name) != known}
        with reporting_unwritable(self._whole):
            self._whole.parent.mkdir(parents=True, exist_ok=True)
            if self._base.keys() <= rows.keys() and len(changes) < _FEW_CHANGES * len(rows):
                _write(self._changes, os.path.realpath(collection), changes)
            else:
                self._changes.unlink(missing_ok=True)
                _write(self._whole, os.path.realpath(collection), rows)

    def delete(self) -> None:
        for path in (self._first_format, self._changes, self._whole):
            with reporting_unwritable(path):
                path.unlink(missing_ok=True)


@contextmanager
def reporting_unwritable(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


def _write(path: Path, root: str, rows: Rows) -> None:
    problems = {name: known.problems for name, known in rows.items() if known.problems}
    header = json.dumps({"root": root, "names": list(rows), "problems": problems}).encode()
    body = header + b"\n" + np.array([known[:4] for known in rows.values()], _ROW).tobytes()
    write_atomically(path, xxhash.xxh3_64_hexdigest(body).encode() + b"\n" + body, durable=False)


def _checked(path: Path) -> bytes:
    checksum, body = path.read_bytes().split(b"\n", 1)
    if checksum.decode() != xxhash.xxh3_64_hexdigest(body):
        raise ValueError("the checksum differs")
    return body


def _read(path: Path) -> tuple[str | None, Rows]:
    with suppress(OSError, ValueError):
        text, table = _checked(path).split(b"\n", 1)
        header, columns = json.loads(text), np.frombuffer(table, _ROW)
        rows = dict(
            zip(header["names"], map(Known, *(columns[name].tolist() for name in _ROW.fields or ())), strict=True)
        )
        return header["root"], rows | {
            n: rows[n]._replace(problems=tuple(problems)) for n, problems in header["problems"].items()
        }
    return None, {}


def _read_first_format(path: Path) -> Rows:
    with suppress(OSError, ValueError):
        rows = json.loads(_checked(path)).items()
        return {name: Known(tuple(row[0]), bytes.fromhex(row[1]), row[2], row[3]) for name, row in rows}
    return {}
