"""The temporary file from which another is replaced, and what becomes of it when its writer is killed."""

import os
import platform
import re
import secrets
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_NAME = re.compile(r"\.(?:melodyhmm-(\w{8})-([0-9]{1,9})-)?[0-9a-f]{16}\.tmp")
_ABANDONED_SECONDS = 24 * 3600


def scratch_beside(target: Path) -> Path:
    return target.with_name(f".melodyhmm-{_HOST}-{os.getpid()}-{secrets.token_hex(8)}.tmp")


def write_scratch(scratch: Path, data: Sequence[Any], durable: bool) -> None:
    """``data`` is buffers. On Linux, the file gets its name only when it is whole."""
    if hasattr(os, "O_TMPFILE"):
        with suppress(OSError), os.fdopen(os.open(scratch.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:
            _fill(file, data, durable)
            # Only with a folder's descriptor does Python follow the link. The path is absolute, so any will do.
            os.link(f"/proc/self/fd/{file.fileno()}", scratch, src_dir_fd=file.fileno())
            return
    with scratch.open("xb") as file:
        _fill(file, data, durable)


def _fill(file: BinaryIO, data: Sequence[Any], durable: bool) -> None:
    file.writelines(data)
    file.flush()
    if durable:
        os.fsync(file.fileno())


def sweep(folder: Path, pattern: str = ".*.tmp") -> None:
    """Delete the temporary files of writers that have died on this machine, and any that are a day old."""
    with suppress(OSError):
        for path in folder.glob(pattern):
            with suppress(OSError):
                if (name := _NAME.fullmatch(path.name)) and (
                    (name[1] == _HOST and not _is_running(int(name[2])))
                    or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                ):
                    path.unlink()


def _is_running(process: int) -> bool:
    import psutil

    return psutil.pid_exists(process)
