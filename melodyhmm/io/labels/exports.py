"""Recording the label files that melodyhmm writes, so that only those are replaced, and only if nobody edited them.

The record is in the user's state folder, so that an export leaves nothing else beside its files. In format 1, each
export has a file there whose name is the digest of its real path, and whose text is the digest of what we wrote. Where
the record is lost, or a file has moved, the file counts as a person's work.
"""

import os
from contextlib import suppress
from pathlib import Path

import platformdirs
import xxhash

from melodyhmm.errors import FileError
from melodyhmm.io.files import digest_of, make_folder, write_atomically

FORMAT_VERSION = 1


def remember_export(path: Path) -> None:
    """Record that we have just written ``path``."""
    record = _record_of(path)
    with suppress(FileError):  # without the record, the file is only kept more carefully than it need be
        make_folder(record.parent)
        write_atomically(record, _digest(path), durable=False)


def is_unchanged_export(path: Path) -> bool:
    """Check whether we wrote the file at ``path``, and it still has the bytes that we wrote."""
    try:
        return _record_of(path).read_bytes() == _digest(path)
    except (OSError, FileError):
        return False


def holds_work(path: Path) -> bool:
    """Check whether a file may hold a person's work: it exists, is not empty, and is not an unchanged export."""
    if not os.path.isfile(path):  # noqa: PTH113 (Path's can raise)
        return False
    return path.stat().st_size > 0 and not is_unchanged_export(path)


def _digest(path: Path) -> bytes:
    return digest_of(path).hex().encode()


def _record_of(path: Path) -> Path:
    """Return the file in the state folder that has, or would have, the digest of the export at ``path``."""
    name = xxhash.xxh3_128_hexdigest(os.fsencode(os.path.realpath(path)))
    return platformdirs.user_state_path("melodyhmm") / f"exports-{FORMAT_VERSION}" / name
