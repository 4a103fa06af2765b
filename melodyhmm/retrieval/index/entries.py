"""One file's features on disk: a safetensors file whose every block of rows has a checksum.

Only the rows that are asked for are read and checked, so a search never loads a whole recording's evidence.
"""

import json
from pathlib import Path

import numpy as np
import xxhash
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from melodyhmm.frontend.analyser import Features
from melodyhmm.io.files import write_atomically

_BLOCK_ROWS = 512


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
    """An open entry. It maps the file, and holds no descriptor."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = safe_open(path, "numpy")
            self.rows: dict[str, int] = json.loads(self._file.metadata()["rows"])
            if set(self._file.keys()) != {name + suffix for name in self.rows for suffix in ("", ".checksums")}:
                raise DamagedEntry(path)
        except (OSError, SafetensorError, ValueError, KeyError, TypeError) as error:
            raise DamagedEntry(path) from error
        self._path = path
        self._checksums: dict[str, list[int]] = {}

    def has(self, name: str) -> bool:
        return name in self.rows

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        try:
            rows = self.rows[name]
            last = rows if last is None else min(last, rows)
            first = min(first, last)
            low = max(0, min(first, rows - 1)) // _BLOCK_ROWS
            stop = min(rows, max(low + 1, -(-last // _BLOCK_ROWS)) * _BLOCK_ROWS)
            array = self._file.get_slice(name)[low * _BLOCK_ROWS : stop] if rows else self._file.get_tensor(name)
            if name not in self._checksums:
                self._checksums[name] = self._file.get_tensor(f"{name}.checksums").tolist()
            for block, at in enumerate(range(0, len(array), _BLOCK_ROWS), low):
                if _checksum(array[at : at + _BLOCK_ROWS]) != self._checksums[name][block]:
                    raise DamagedEntry(self._path)
        except (SafetensorError, KeyError, IndexError, TypeError) as error:
            raise DamagedEntry(self._path) from error
        return array[first - low * _BLOCK_ROWS : last - low * _BLOCK_ROWS]
