"""Packs: safetensors files that each hold many files' features, are never changed, and are mapped or read as needed.

One file's features are an *entry*. For each name of a feature, a pack has these arrays:

- ``NAME`` holds the rows of all entries, end to end.
- ``NAME.edges`` holds the row at which each entry starts, and then the number of rows.

``.digests`` holds each entry's content key. Each of those arrays has another, with ``.checksums`` after its name, that
holds a checksum for every block of its rows. A block is checked when it is first read.

An entry of index format 1 is read as a pack of one. It has no edges, and its file's name is its digest.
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

_DIGESTS = ".digests"
_EDGES = ".edges"
_CHECKSUMS = ".checksums"
_BLOCK_BYTES = 1 << 15  # the most that one checksum covers, unless a single row is larger
_FIRST_FORMAT_BLOCK_ROWS = 512

_LENGTH_BYTES = 8  # a safetensors file opens with the length of its JSON header
_ALIGNMENT_BYTES = 8  # the header is padded to a multiple of this
_LARGEST_HEADER_BYTES = 1 << 20  # a damaged length could ask for the whole file
# NumPy's types by their names in a safetensors header, such as "<f4" for "F32".
_DTYPES = {"BOOL": "?"} | {f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "UIF" for size in (1, 2, 4, 8)}


class DamagedEntry(Exception):
    """An entry of the index is missing, cut short or altered."""


class Entries(NamedTuple):
    """The features of some files, end to end.

    Attributes:
        digests: Each file's content key.
        arrays: For each name, the rows of all the files.
        counts: For each name, ``[files]``: the number of rows that each file has.
    """

    digests: list[bytes]
    arrays: Features
    counts: dict[str, NDArray]

    @classmethod
    def of(cls, digest: bytes, features: Features) -> "Entries":
        """Wrap the features of one file."""
        counts = {name: np.array([len(rows)]) for name, rows in features.items()}
        return cls([digest], features, counts)

    @classmethod
    def joined(cls, batches: Sequence["Entries"]) -> "Entries":
        """Put batches of entries, which must have the same ``layout``, end to end."""
        if len(batches) == 1:  # a long recording is not worth copying
            return batches[0]
        digests = [digest for batch in batches for digest in batch.digests]
        arrays = {}
        counts = {}
        for name in batches[0].arrays:
            arrays[name] = np.concatenate([batch.arrays[name] for batch in batches])
            counts[name] = np.concatenate([batch.counts[name] for batch in batches])
        return cls(digests, arrays, counts)

    @property
    def layout(self) -> tuple:
        """The arrays' names, types and shapes of a row. Only entries of one layout can share a pack."""
        return tuple(sorted((name, rows.dtype.str, rows.shape[1:]) for name, rows in self.arrays.items()))

    @property
    def size(self) -> int:
        """The number of bytes in the arrays."""
        return sum(rows.nbytes for rows in self.arrays.values())


def write_pack(path: Path, entries: Entries, durable: bool = False) -> None:
    """Write entries as a pack, or raise ``FileError``. With ``durable``, wait until the pack is on the disk."""
    arrays = {name: np.ascontiguousarray(rows) for name, rows in entries.arrays.items()}
    for name, counts in entries.counts.items():
        arrays[name + _EDGES] = np.r_[0, np.cumsum(counts)]
    arrays[_DIGESTS] = np.frombuffer(b"".join(entries.digests), np.uint8).reshape(len(entries.digests), -1)

    checksums = {name + _CHECKSUMS: _block_checksums(rows) for name, rows in arrays.items()}
    row_counts = {name: len(rows) for name, rows in arrays.items()}
    pieces = _serialise(arrays | checksums, metadata={"rows": json.dumps(row_counts)})
    write_atomically(path, pieces, durable)


def _block_rows(array: NDArray) -> int:
    """Count the rows of an array that one checksum covers."""
    row_bytes = array.itemsize * math.prod(array.shape[1:])
    return max(1, _BLOCK_BYTES // max(1, row_bytes))


def _checksum(block: NDArray) -> int:
    """Return a 64-bit checksum of some rows. Its seed comes from their type, so that an altered type is noticed too."""
    return xxhash.xxh3_64_intdigest(block.data, seed=block.itemsize + ord(block.dtype.kind))


def _block_checksums(array: NDArray) -> NDArray:
    """Return the ``[blocks]`` uint64 checksums of an array."""
    block_rows = _block_rows(array)
    checksums = [_checksum(array[first : first + block_rows]) for first in range(0, len(array), block_rows)]
    return np.array(checksums, np.uint64)


def _serialise(arrays: Features, metadata: dict[str, str]) -> list[memoryview]:
    """Return the bytes of a safetensors file, in pieces that are views of the arrays.

    The safetensors library would copy every array twice.
    """
    widest_first = sorted(arrays, key=lambda name: (-arrays[name].itemsize, name))  # so that every array is aligned
    header: dict[str, Any] = {"__metadata__": metadata}
    pieces = []
    start = 0
    for name in widest_first:
        array = arrays[name]
        end = start + array.nbytes
        type_name = next(type_name for type_name, dtype in _DTYPES.items() if array.dtype == dtype)
        header[name] = {"dtype": type_name, "shape": array.shape, "data_offsets": (start, end)}
        pieces.append(array.reshape(-1).view(np.uint8).data)
        start = end

    text = json.dumps(header, separators=(",", ":")).encode()
    padding = -len(text) % _ALIGNMENT_BYTES
    text = text.ljust(len(text) + padding)
    length = len(text).to_bytes(_LENGTH_BYTES, "little")
    return [memoryview(length + text), *pieces]


class Pack:
    """Reads the entries of one pack, and raises ``DamagedEntry`` for anything that is not as it was written.

    Args:
        path: The pack's file.
        mapped: Whether to map the file into memory. Otherwise, rows are copied from it when they are first read.

    Attributes:
        names: The names of the features that every entry has.
    """

    def __init__(self, path: str, mapped: bool = True) -> None:
        """Open the file, and read only its header, its checksums and its edges."""
        self.path = path
        with self._suspecting_damage():
            self._file = _MappedFile(path) if mapped else _CopiedFile(path)
            self._arrays, row_counts = _read_header(self._file)
            self._check_header(row_counts)
            self._is_first_format = _DIGESTS not in row_counts

            self._block_rows: dict[str, int] = {}
            self._is_checked: dict[str, bytearray] = {}  # 1 for each block whose checksum has been found to hold
            for name, row_count in row_counts.items():
                block_rows = _FIRST_FORMAT_BLOCK_ROWS if self._is_first_format else _block_rows(self._arrays[name])
                self._block_rows[name] = block_rows
                self._is_checked[name] = bytearray(math.ceil(row_count / block_rows))

            if self._is_first_format:
                self._edges = {name: np.array([0, row_count]) for name, row_count in row_counts.items()}
            else:
                self._edges = {name: self._rows(name + _EDGES) for name in row_counts if name + _EDGES in row_counts}
            self.names = frozenset(self._edges)

    def _check_header(self, row_counts: dict[str, int]) -> None:
        """Check the arrays' names and lengths against the metadata, since no checksum covers the header."""
        expected_names = {*row_counts, *(name + _CHECKSUMS for name in row_counts)}
        if self._arrays.keys() != expected_names:
            raise DamagedEntry(self.path)
        if any(len(self._arrays[name]) != row_count for name, row_count in row_counts.items()):
            raise DamagedEntry(self.path)

    @property
    def digests(self) -> list[bytes]:
        """The content key of each entry, in order."""
        with self._suspecting_damage():
            if self._is_first_format:
                return [bytes.fromhex(Path(self.path).stem)]
            return _as_digests(self._rows(_DIGESTS))

    def read(self, entry: int, name: str, first: int = 0, last: int | None = None) -> NDArray:
        """Return a read-only view of the rows ``[first:last]`` of the feature ``name`` in entry number ``entry``.

        The rows count from the start of the entry, and neither bound may be negative.
        """
        try:
            edges = self._edges[name]
            start = edges.item(entry)
            end = edges.item(entry + 1)
            if last is not None:
                end = min(end, start + last)
            return self._rows(name, start + first, end)
        except (KeyError, IndexError, OSError) as error:
            raise DamagedEntry(self.path) from error

    def take(self, entries: Sequence[int]) -> Entries:
        """Copy out all the features of the given entries, in that order. Neighbours are read in one piece."""
        numbers = np.array(entries)
        run_starts, run_ends = _consecutive_runs(numbers)
        arrays = {}
        counts = {}
        with self._suspecting_damage():
            for name, edges in self._edges.items():
                row_ranges = zip(edges[run_starts].tolist(), edges[run_ends].tolist(), strict=True)
                arrays[name] = np.concatenate([self._rows(name, first, end) for first, end in row_ranges])
                counts[name] = edges[numbers + 1] - edges[numbers]
            digests = self.digests if self._is_first_format else _as_digests(self._rows(_DIGESTS)[numbers])
        return Entries(digests, arrays, counts)

    def _rows(self, name: str, first: int = 0, end: int | None = None) -> NDArray:
        """Return the rows ``[first:end]`` of a whole array, after verifying those of their blocks not yet verified."""
        array = self._arrays[name]
        if end is None:
            end = len(array)
        if first < end:
            block_rows = self._block_rows[name]
            is_checked = self._is_checked[name]
            end_block = math.ceil(end / block_rows)
            unchecked = is_checked.find(0, first // block_rows, end_block)
            while unchecked >= 0:
                next_checked = is_checked.find(1, unchecked, end_block)
                run_end = end_block if next_checked < 0 else next_checked
                self._check_blocks(name, unchecked, run_end)
                unchecked = is_checked.find(0, run_end, end_block)
        return array[first:end]

    def _check_blocks(self, name: str, first_block: int, end_block: int) -> None:
        """Load a run of an array's blocks in one read, and compare each block with its checksum."""
        array = self._arrays[name]
        checksums = self._arrays[name + _CHECKSUMS]
        block_rows = self._block_rows[name]
        self._file.load(array[first_block * block_rows : end_block * block_rows])
        for block in range(first_block, end_block):
            if _checksum(array[block * block_rows : (block + 1) * block_rows]) != checksums.item(block):
                raise DamagedEntry(self.path)
            self._is_checked[name][block] = 1

    @contextmanager
    def _suspecting_damage(self) -> Iterator[None]:
        """Turn the errors that a missing file or a wrong header can cause in the block into ``DamagedEntry``."""
        try:
            yield
        except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise DamagedEntry(self.path) from error


def _as_digests(rows: NDArray) -> list[bytes]:
    """Turn ``[entries, 16]`` uint8 into a ``bytes`` for each entry."""
    return rows.view("V16")[:, 0].tolist()


def _consecutive_runs(numbers: NDArray) -> tuple[NDArray, NDArray]:
    """Split numbers into runs that rise by one: ``[3, 4, 5, 9]`` gives ``[3, 9]`` and ``[6, 10]``.

    Returns:
        ``[runs]`` of each run's first number, and ``[runs]`` of the number after its last.
    """
    breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
    firsts = numbers[np.r_[0, breaks]]
    lasts = numbers[np.r_[breaks - 1, -1]]
    return firsts, lasts + 1


class _MappedFile:
    """Shows a file's bytes as the uint8 array ``data``, by mapping the file into memory."""

    def __init__(self, path: str) -> None:
        with Path(path).open("rb") as file:
            mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self.data = np.frombuffer(mapping, np.uint8)

    def load(self, view: NDArray) -> NDArray:
        """Return a view of ``data`` back as it is, since the system loads mapped pages by itself."""
        return view


class _CopiedFile:
    """Shows a file's bytes as the uint8 array ``data``, of which a view is valid only after ``load``.

    Only what is loaded takes memory. A file that goes meanwhile gives ``OSError``, or wrong checksums.
    """

    def __init__(self, path: str) -> None:
        self._file = Path(path).open("rb")  # noqa: SIM115 (it stays open as long as this object lives)
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        size = os.fstat(self._file.fileno()).st_size
        self._memory = memoryview(mmap.mmap(-1, size))  # anonymous pages, which cost nothing until they are written
        self.data = np.frombuffer(self._memory.toreadonly(), np.uint8)

    def load(self, view: NDArray) -> NDArray:
        """Read the bytes under a contiguous view of ``data`` from the file, and give the view back."""
        if view.size:
            offset = view.ctypes.data - self.data.ctypes.data
            with self._lock:
                self._file.seek(offset)
                self._file.readinto(self._memory[offset : offset + view.nbytes])
        return view


def _read_header(file: _MappedFile | _CopiedFile) -> tuple[Features, dict[str, int]]:
    """Parse a pack's safetensors header, and make a view of each array that it describes.

    Only the checksums are loaded. The safetensors library copies whole arrays into NumPy, so its format is read here.

    Returns:
        The views by name, and the number of rows that the metadata states for each array other than the checksums.
    """
    header_length = int.from_bytes(file.load(file.data[:_LENGTH_BYTES]).tobytes(), "little")
    header_end = _LENGTH_BYTES + header_length
    header_bytes = file.load(file.data[_LENGTH_BYTES : min(header_end, _LARGEST_HEADER_BYTES)])
    header = json.loads(header_bytes.tobytes())
    metadata = header.pop("__metadata__")

    arrays = {}
    for name, description in header.items():
        start, end = description["data_offsets"]
        array_bytes = np.frombuffer(file.data, np.uint8, count=end - start, offset=header_end + start)
        if name.endswith(_CHECKSUMS):
            file.load(array_bytes)
        arrays[name] = array_bytes.view(_DTYPES[description["dtype"]]).reshape(description["shape"])
    return arrays, json.loads(metadata["rows"])
