"""Temporary files and folders, and what becomes of them when their maker is killed."""

import os
import platform
import re
import secrets
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import psutil

# Containers of one machine may share its name and its folders, but not its process ids.
_HOST = f"{zlib.crc32(os.fsencode(platform.node() + os.path.realpath('/proc/self/ns/pid').rpartition('/')[2])):08x}"
_NAME = re.compile(r"\.(?:melodyhmm-(\w{8})-([0-9]{1,9})-)?[0-9a-f]{16}\.tmp")
_FOLDER_NAME = re.compile(r"melodyhmm-(\w{8})-([0-9]{1,9})-\w+")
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


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Its name says whose it is, so that the next run can delete it if this one is killed."""
    with tempfile.TemporaryDirectory(prefix=f"melodyhmm-{_HOST}-{os.getpid()}-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def sweep_folders() -> None:
    with suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob(f"melodyhmm-{_HOST}-*"):
            if (name := _FOLDER_NAME.fullmatch(path.name)) and not _is_running(int(name[2])):
                shutil.rmtree(path, ignore_errors=True)


def _is_running(process: int) -> bool:
    return psutil.pid_exists(process)
