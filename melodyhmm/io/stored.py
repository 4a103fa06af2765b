"""What training saves: one safetensors file, with JSON metadata. Reading one runs no code.

The metadata key ``melodyhmm`` holds ``{"version", "kind", "details", "checksum"}``. The checksum covers the details and
every array, so that damage is reported and never used.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.numpy import load, save

from melodyhmm.errors import FileError
from melodyhmm.io.files import PathLike, expand, read_limited, write_atomically

FORMAT_VERSION = 4  # the newest that can be read
_METADATA_KEY = "melodyhmm"
_LARGEST_BYTES = 1 << 30  # the limit on a file's size, since it is read whole
_LENGTH_BYTES = 8  # a safetensors file opens with the length of its JSON header
_DAMAGED = "damaged: the file is cut short or altered"


class Stored(NamedTuple):
    """The contents of a saved model: ``details`` that JSON can hold, and named ``arrays``."""

    details: dict[str, Any]
    arrays: dict[str, NDArray]


def write_stored(path: PathLike, kind: str, stored: Stored, version: int = 1) -> None:
    """Save a model, all at once or not at all.

    Args:
        path: The file to write.
        kind: The kind of model, which a reader must ask for.
        stored: The model's contents.
        version: The oldest format that holds all of ``stored``, so that older releases read what they can.
    """
    arrays = {name: np.ascontiguousarray(array) for name, array in stored.arrays.items()}
    checksum = _checksum(Stored(stored.details, arrays))
    header = {"version": version, "kind": kind, "details": stored.details, "checksum": checksum}
    data = save(arrays, metadata={_METADATA_KEY: json.dumps(header)})
    write_atomically(expand(path), data)


def read_stored(path: PathLike, kind: str) -> Stored:
    """Read a saved model of the given ``kind``.

    Raises:
        FileError: If the file is another program's, of a newer format or another kind, or damaged.
    """
    data = read_limited(expand(path), _LARGEST_BYTES)
    try:
        header = _read_header(path, data)
        if header["version"] > FORMAT_VERSION:
            raise FileError(path, f"written in format {header['version']} by a newer melodyhmm; upgrade to read it")
        if header["kind"] != kind:
            raise FileError(path, f"it holds a {header['kind']} model, and a {kind} model is needed here")
        stored = Stored(dict(header["details"]), load(data))
        if _checksum(stored) != header["checksum"]:
            raise FileError(path, _DAMAGED)
    except FileError:  # a FileError is a ValueError too, and must not be reported as damage below
        raise
    except (SafetensorError, ValueError, KeyError, TypeError, AttributeError):
        raise FileError(path, _DAMAGED) from None
    return stored


def _read_header(path: PathLike, data: bytes) -> Any:
    """Parse our metadata from the bytes of a safetensors file. The library gives metadata only from a path."""
    if not data.startswith(b"{", _LENGTH_BYTES):
        raise FileError(path, "not a melodyhmm model: it is no safetensors file")
    length = int.from_bytes(data[:_LENGTH_BYTES], "little")
    safetensors_header = json.loads(data[_LENGTH_BYTES : _LENGTH_BYTES + length])
    metadata = safetensors_header.get("__metadata__") or {}
    if _METADATA_KEY not in metadata:
        raise FileError(path, "not a melodyhmm model: another program wrote this safetensors file")
    return json.loads(metadata[_METADATA_KEY])


def _checksum(stored: Stored) -> str:
    """Return a digest of the details, and of each array's name, type, shape and values."""
    digest = xxhash.xxh3_64(json.dumps(stored.details, sort_keys=True).encode())
    for name, array in sorted(stored.arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Report the errors of a block that builds a model from the file at ``path`` as damage to that file.

    A file's checksum can hold though its contents do not fit together.
    """
    try:
        yield
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"damaged: {error!r}") from None
