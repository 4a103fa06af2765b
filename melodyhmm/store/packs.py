"""Many files' features in one safetensors file, which is never changed, and is mapped or read as needed.

Each array holds the rows of all entries, end to end. Every block of rows has a checksum, which is checked when the
block is first read. An entry of index format 1 is read as a pack of one.
"""

import json
import math
import mmap
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features
from melodyhmm.io.files import write_atomically

_BLOCK_BYTES, _FIRST_BLOCK_ROWS = 1 << 15, 512
_DIGESTS, _EDGES, _CHECKSUMS = ".digests", ".edges", ".checksums"
_TYPES = {"BOOL": "?"} | {f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "UIF" for size in (1, 2, 4, 8)}


class DamagedEntry(Exception):
    """The entry is missing, cut short or altered."""


class Entries(NamedTuple):
    """Some files' features. Each array has ``counts[name][i]`` rows for the content ``digests[i]``."""

    digests: list[bytes]
    arrays: Features
    counts: dict[str, NDArray]

    @classmethod
    def of(cls, digest: bytes, features: Features) -> "Entries":
        return cls([digest], features, {name: np.array([len(rows)]) for name, rows in features.items()})

    @classmethod
    def joined(cls, batches: Sequence["Entries"]) -> "Entries":
        """They must have the same ``layout``."""
        if len(batches) == 1:  # a long recording is not worth copying
            return batches[0]
        arrays = {name: np.concatenate([batch.arrays[name] for batch in batches]) for name in batches[0].arrays}
        counts = {name: np.concatenate([batch.counts[name] for batch in batches]) for name in arrays}
        return cls([digest for batch in batches for digest in batch.digests], arrays, counts)

    @property
    def layout(self) -> tuple:
        return tuple(sorted((name, rows.dtype.str, rows.shape[1:]) for name, rows in self.arrays.items()))

    @property
    def size(self) -> int:
        return sum(rows.nbytes for rows in self.arrays.values())


def _checksum(block: NDArray) -> int:
    return xxhash.xxh3_64_intdigest(block.data, seed=block.itemsize + ord(block.dtype.kind))


def _block_rows(array: NDArray) -> int:
    return max(1, _BLOCK_BYTES // max(1, array.itemsize * math.prod(array.shape[1:])))


def write_pack(path: Path, entries: Entries, durable: bool = False) -> None:
    arrays = {name: np.ascontiguousarray(rows) for name, rows in entries.arrays.items()}
    arrays |= {name + _EDGES: np.r_[0, np.cumsum(counts)] for name, counts in entries.counts.items()}
    arrays[_DIGESTS] = np.frombuffer(b"".join(entries.digests), np.uint8).reshape(len(entries.digests), -1)
    checksums = {}
    for name, rows in arrays.items():
        blocks = (rows[at : at + _block_rows(rows)] for at in range(0, len(rows), _block_rows(rows)))
        checksums[name + _CHECKSUMS] = np.array(list(map(_checksum, blocks)), np.uint64)
    lengths = json.dumps({name: len(rows) for name, rows in arrays.items()})
    write_atomically(path, _serialised(arrays | checksums, {"rows": lengths}), durable)


def _serialised(arrays: Features, metadata: dict[str, str]) -> list[memoryview]:
    """A safetensors file in pieces, since the library would copy every array twice. Wider types go first, to align."""
    names, header, end = sorted(arrays, key=lambda name: (-arrays[name].itemsize, name)), dict[str, Any](), 0
    for name in names:
        rows, kind = arrays[name], next(kind for kind, dtype in _TYPES.items() if arrays[name].dtype == dtype)
        header[name] = {"dtype": kind, "shape": rows.shape, "data_offsets": (end, end := end + rows.nbytes)}
    text = json.dumps({"__metadata__": metadata} | header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return [
        memoryview(len(text).to_bytes(8, "little") + text),
        *(arrays[n].reshape(-1).view(np.uint8).data for n in names),
    ]


class Pack:
    def __init__(self, path: str, mapped: bool = True) -> None:
        self.path = path
        with self._suspecting_damage():
            self._file = _Mapped(path) if mapped else _Copied(path)
            self._arrays, lengths = _arrays_of(self._file)
            names = {name + suffix for name in lengths for suffix in ("", _CHECKSUMS)}
            if self._arrays.keys() != names or any(
                len(self._arrays[name]) != length for name, length in lengths.items()
            ):
                raise DamagedEntry(path)
            self._is_single = _DIGESTS not in lengths
            self._steps = {n: _FIRST_BLOCK_ROWS if self._is_single else _block_rows(self._arrays[n]) for n in lengths}
            self._checked = {name: bytearray(-(-lengths[name] // step)) for name, step in self._steps.items()}
            self.names = frozenset(name for name in lengths if self._is_single or name + _EDGES in lengths)
            self._edges = {
                name: np.array([0, lengths[name]]) if self._is_single else self._rows(name + _EDGES)
                for name in self.names
            }

    @property
    def digests(self) -> list[bytes]:
        with self._suspecting_damage():
            return (
                [bytes.fromhex(Path(self.path).stem)]
                if self._is_single
                else self._rows(_DIGESTS).view("V16")[:, 0].tolist()
            )

    def read(self, entry: int, name: str, first: int = 0, last: int | None = None) -> NDArray:
        """A read-only channel."""
        try:
            origin, end = self._edges[name].item(entry), self._edges[name].item(entry + 1)
            return self._rows(name, origin + first, end if last is None else min(end, origin + last))
        except (KeyError, IndexError, OSError) as error:
            raise DamagedEntry(self.path) from error

    def take(self, entries: Sequence[int]) -> Entries:
        """Their whole features. Neighbours are read in one piece."""
        numbers = np.array(entries)
        breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
        firsts, lasts = numbers[np.r_[0, breaks]], numbers[np.r_[breaks - 1, -1]] + 1
        arrays, counts = {}, {}
        with self._suspecting_damage():
            for name, edges in self._edges.items():
                runs = zip(edges[firsts].tolist(), edges[lasts].tolist(), strict=True)
                arrays[name] = np.concatenate([self._rows(name, *run) for run in runs])
                counts[name] = edges[numbers + 1] - edges[numbers]
            digests = self.digests if self._is_single else self._rows(_DIGESTS)[numbers].view("V16")[:, 0].tolist()
        return Entries(digests, arrays, counts)

    def _rows(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        rows, step, checked = self._arrays[name], self._steps[name], self._checked[name]
        last = len(rows) if last is None else last
        block, end = first // step, -(-last // step)
        while first < last and (block := checked.find(0, block, end)) >= 0:
            unchecked = range(block, end if (known := checked.find(1, block, end)) < 0 else known)
            self._file.fill(rows[block * step : unchecked.stop * step])
            for block in unchecked:
                if _checksum(rows[block * step : (block + 1) * step]) != self._arrays[name + _CHECKSUMS].item(block):
                    raise DamagedEntry(self.path)
                checked[block] = 1
        return rows[first:last]

    @contextmanager
    def _suspecting_damage(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise DamagedEntry(self.path) from error


class _Mapped:
    """A file's bytes as ``data``, of which a view may be used after ``fill``."""

    def __init__(self, path: str) -> None:
        with Path(path).open("rb") as file:
            self.data = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)

    def fill(self, view: NDArray) -> NDArray:
        return view


class _Copied(_Mapped):
    """Only what is filled takes memory. A file that goes meanwhile gives ``OSError``, or wrong checksums."""

    def __init__(self, path: str) -> None:
        self._source, self._lock = Path(path).open("rb"), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._source.close)
        self._memory = memoryview(mmap.mmap(-1, os.fstat(self._source.fileno()).st_size))
        self.data = np.frombuffer(self._memory.toreadonly(), np.uint8)

    def fill(self, view: NDArray) -> NDArray:
        if view.size:
            with self._lock:
                at = self._source.seek(view.ctypes.data - self.data.ctypes.data)
                self._source.readinto(self._memory[at : at + view.nbytes])
        return view


def _arrays_of(file: _Mapped) -> tuple[Features, dict[str, int]]:
    """The safetensors library copies whole arrays into NumPy, so its format is read here."""
    origin = 8 + int.from_bytes(file.fill(file.data[:8]).tobytes(), "little")
    header, arrays = json.loads(file.fill(file.data[8 : min(origin, 1 << 20)]).tobytes()), {}
    lengths = json.loads(header.pop("__metadata__")["rows"])
    for name, entry in header.items():
        first, last = entry["data_offsets"]
        cut = np.frombuffer(file.data, np.uint8, last - first, origin + first)
        cut = file.fill(cut) if name.endswith(_CHECKSUMS) else cut
        arrays[name] = cut.view(_TYPES[entry["dtype"]]).reshape(entry["shape"])
    return arrays, lengths
