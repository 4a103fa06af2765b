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

FORMAT_VERSION = 3  # the newest that can be read
_LARGEST = 1 << 30


class Stored(NamedTuple):
    details: dict[str, Any]
    arrays: dict[str, NDArray]


def _checksum(stored: Stored) -> str:
    digest = xxhash.xxh3_64(json.dumps(stored.details, sort_keys=True).encode())
    for name, array in sorted(stored.arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def write_stored(path: PathLike, kind: str, stored: Stored, version: int = 1) -> None:
    """``version`` is the oldest format that holds all of ``stored``, so that older releases read what they can."""
    stored = Stored(stored.details, {name: np.ascontiguousarray(array) for name, array in stored.arrays.items()})
    header = {"version": version, "kind": kind, "details": stored.details, "checksum": _checksum(stored)}
    write_atomically(expand(path), save(stored.arrays, {"melodyhmm": json.dumps(header)}))


def read_stored(path: PathLike, kind: str) -> Stored:
    data = read_limited(expand(path), _LARGEST)
    if data[8:9] != b"{":
        raise FileError(path, "not a melodyhmm model: it is no safetensors file")
    try:
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
        if "melodyhmm" not in metadata:
            raise FileError(path, "not a melodyhmm model: another program wrote this safetensors file")
        header = json.loads(metadata["melodyhmm"])
        if header["version"] > FORMAT_VERSION:
            raise FileError(path, f"written in format {header['version']} by a newer melodyhmm; upgrade to read it")
        if header["kind"] != kind:
            raise FileError(path, f"it holds a {header['kind']} model, and a {kind} model is needed here")
        stored = Stored(dict(header["details"]), load(data))
        if _checksum(stored) == header["checksum"]:
            return stored
    except FileError:
        raise
    except (SafetensorError, ValueError, KeyError, TypeError, AttributeError):
        pass
    raise FileError(path, "damaged: the file is cut short or altered")


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Around code that builds a model from a file, whose checksum holds but whose contents may not fit together."""
    try:
        yield
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"damaged: {error!r}") from None
