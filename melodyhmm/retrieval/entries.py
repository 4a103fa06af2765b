"""One file's features on disk: a safetensors file whose every block of rows has a checksum.

Only the rows that are asked for are read and checked, so a search never loads a whole recording's evidence.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path

import numpy as np
import xxhash
from numpy.typing import NDArray
from safetensors.numpy import save

from melodyhmm.frontend.analyser import Features
from melodyhmm.io.files import write_atomically

_BLOCK_ROWS = 512
_LENGTH_BYTES = 8  # a safetensors file starts with the length of its JSON header
_LONGEST_HEADER = 1 << 20
_DTYPES = {"BOOL": np.dtype(bool)} | {
    f"{kind.upper()}{8 * size}": np.dtype(f"<{kind}{size}")
    for kind, sizes in (("u", (1, 2, 4, 8)), ("i", (1, 2, 4, 8)), ("f", (2, 4, 8)))
    for size in sizes
}


class DamagedEntry(Exception):
    """The entry is missing, cut short or altered."""


def _checksum(block: NDArray) -> int:
    return xxhash.xxh3_64_intdigest(np.ascontiguousarray(block).data, seed=block.itemsize + ord(block.dtype.kind))


def write_entry(path: Path, features: Features) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in features.items()}
    checksums = {
        f"{name}.checksums": np.array(
            [_checksum(array[at : at + _BLOCK_ROWS]) for at in range(0, len(array), _BLOCK_ROWS)], np.uint64
        )
        for name, array in arrays.items()
    }
    shapes = json.dumps({name: len(array) for name, array in arrays.items()})
    write_atomically(path, save(arrays | checksums, {"rows": shapes}), durable=False)


class Entry:
    """An entry's header. It holds no descriptor, so a search can have thousands.

    The safetensors package maps a file and copies from it under the interpreter's lock, which stops a search from
    scaling over cores. Plain reads at the header's offsets do not.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._checksums: dict[str, list[int]] = {}
        with self._opened() as file:
            size = int.from_bytes(file.read(_LENGTH_BYTES), "little")
            self._header = json.loads(file.read(min(size, _LONGEST_HEADER)))
            self._data_start, file_size = _LENGTH_BYTES + size, file.seek(0, os.SEEK_END)
            self.rows: dict[str, int] = json.loads(self._header.pop("__metadata__")["rows"])
            if self._header.keys() != {name + suffix for name in self.rows for suffix in ("", ".checksums")}:
                raise ValueError("arrays are missing")
            if self._data_start + max(array["data_offsets"][1] for array in self._header.values()) != file_size:
                raise ValueError("cut short")

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        with self._opened() as file:
            rows = self.rows[name]
            last = rows if last is None else min(last, rows)
            first = min(first, last)
            start = first - first % _BLOCK_ROWS
            array = self._read_rows(file, name, start, min(rows, last + -last % _BLOCK_ROWS), rows)
            if name not in self._checksums:
                blocks = -(-rows // _BLOCK_ROWS)
                self._checksums[name] = self._read_rows(file, f"{name}.checksums", 0, blocks, blocks).tolist()
            for at in range(0, len(array), _BLOCK_ROWS):
                if _checksum(array[at : at + _BLOCK_ROWS]) != self._checksums[name][(start + at) // _BLOCK_ROWS]:
                    raise ValueError("altered")
        return array[first - start : last - start]

    def _read_rows(self, file: FileIO, name: str, first: int, last: int, rows: int) -> NDArray:
        described = self._header[name]
        dtype, shape, (begin, end) = _DTYPES[described["dtype"]], described["shape"], described["data_offsets"]
        row_bytes = math.prod(shape[1:]) * dtype.itemsize
        if shape[0] != rows or rows * row_bytes != end - begin:
            raise ValueError("the header contradicts itself")
        array = np.empty((last - first, *shape[1:]), dtype)
        file.seek(self._data_start + begin + first * row_bytes)
        if array.size and file.readinto(array.data) != array.nbytes:
            raise ValueError("cut short")
        return array

    @contextmanager
    def _opened(self) -> Iterator[FileIO]:
        try:
            with FileIO(self._path) as file:
                yield file
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise DamagedEntry(self._path) from error
