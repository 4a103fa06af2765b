"""Making temporary ("scratch") files and folders, and deleting those that a killed process left behind.

Each name holds a tag of the machine and the id of the process that made it, so that a later run can tell whether the
maker still lives.
"""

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

# The names that earlier releases gave to files do not say whose they are.
_FILE_NAME = re.compile(r"\.(?:melodyhmm-(?P<host>\w{8})-(?P<process>[0-9]{1,9})-)?[0-9a-f]{16}\.tmp")
_FOLDER_NAME = re.compile(r"melodyhmm-\w{8}-(?P<process>[0-9]{1,9})-\w+")
_ABANDONED_SECONDS = 24 * 3600  # a temporary file of this age is deleted, whoever made it


def _host_tag() -> str:
    """Return eight hexadecimal digits that stand for this machine, or for this container on it."""
    # Containers of one machine may share its name and its folders, but not its process ids.
    process_namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    checksum = zlib.crc32(os.fsencode(platform.node() + process_namespace))
    return f"{checksum:08x}"


_HOST = _host_tag()


def scratch_beside(target: Path) -> Path:
    """Return a new name for a temporary file in the folder of ``target``, so that the file can be renamed to it."""
    return target.with_name(f".melodyhmm-{_HOST}-{os.getpid()}-{secrets.token_hex(8)}.tmp")


def write_scratch(scratch: Path, data: Sequence[Any], durable: bool) -> None:
    """Write the buffers in ``data`` to the new file ``scratch``. With ``durable``, wait until they are on the disk.

    On Linux the file gets its name only when it is whole, so that a writer who is killed leaves nothing.
    """
    if hasattr(os, "O_TMPFILE"):
        with suppress(OSError):  # not every file system has nameless files
            _write_and_then_name(scratch, data, durable)
            return
    with scratch.open("xb") as file:
        _fill(file, data, durable)


def _write_and_then_name(scratch: Path, data: Sequence[Any], durable: bool) -> None:
    """Write a nameless file in the folder of ``scratch``, and then link it to that name."""
    descriptor = os.open(scratch.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
    with os.fdopen(descriptor, "wb") as file:
        _fill(file, data, durable)
        # Only with a folder's descriptor does Python follow the link. The path is absolute, so any will do.
        os.link(f"/proc/self/fd/{descriptor}", scratch, src_dir_fd=descriptor)


def _fill(file: BinaryIO, data: Sequence[Any], durable: bool) -> None:
    """Write the buffers to an open file, and flush them to the system or, with ``durable``, to the disk."""
    file.writelines(data)
    file.flush()
    if durable:
        os.fsync(file.fileno())


def sweep(folder: Path, pattern: str = ".*.tmp") -> None:
    """Delete the temporary files of writers that have died on this machine, and any that are a day old.

    The glob ``pattern`` says where in ``folder`` to look. Files that this module did not name are left alone.
    """
    with suppress(OSError):
        for path in folder.glob(pattern):
            with suppress(OSError):
                if _is_abandoned(path):
                    path.unlink()


def _is_abandoned(path: Path) -> bool:
    """Check whether a file is one of our temporary files, and nobody will finish it."""
    name = _FILE_NAME.fullmatch(path.name)
    if not name:
        return False
    if name["host"] == _HOST and not _is_running(int(name["process"])):
        return True
    return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Make a folder that lasts as long as the block. If this process is killed, ``sweep_folders`` deletes it later."""
    with tempfile.TemporaryDirectory(prefix=f"melodyhmm-{_HOST}-{os.getpid()}-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def sweep_folders() -> None:
    """Delete the temporary folders of processes that have died on this machine."""
    with suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob(f"melodyhmm-{_HOST}-*"):
            name = _FOLDER_NAME.fullmatch(path.name)
            if name and not _is_running(int(name["process"])):
                shutil.rmtree(path, ignore_errors=True)


def _is_running(process_id: int) -> bool:
    import psutil  # slow to import, and there is seldom anything to sweep

    return psutil.pid_exists(process_id)
