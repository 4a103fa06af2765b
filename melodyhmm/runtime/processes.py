"""Starting and setting up worker processes: a cluster's workers, and helpers.

A helper is an extra process on this machine, to which a worker thread passes work that would hold the GIL.
"""

import ctypes
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
import torch

from melodyhmm.runtime.machine import usable_bytes

WORKER_BYTES = 1 << 30  # what a process needs, with torch, the kernels and a task
_IDLE_HELPER_SECONDS = 30  # after so long without a task, a helper ends and frees its memory
_PARENT_CHECK_SECONDS = 1.0  # how often a helper checks that its parent is alive

# Two settings of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGEST_REUSED_BYTES = 32 << 20  # a larger block is mapped by itself, and returned to the system when it is freed
_MOST_FREE_BYTES = 128 << 20  # the heap keeps this much free memory at its top for later blocks


def workers_that_fit() -> int:
    """Count the worker processes that the memory of this machine or container has room for, besides this process.

    The count is at least 1.
    """
    return max(1, usable_bytes() // WORKER_BYTES - 1)


def start_helpers(count: int) -> Any:
    """Return a loky executor with ``count`` helper processes, or ``None`` on a system without shared semaphores."""
    try:
        import loky  # only long work needs it

        return loky.ProcessPoolExecutor(
            count, timeout=_IDLE_HELPER_SECONDS, initializer=_become_helper, initargs=[os.getpid()]
        )
    except (ImportError, NotImplementedError, OSError):
        return None


@contextmanager
def children_ignoring_interrupts() -> Iterator[None]:
    """Block Ctrl-C for the threads and processes that start in this block, since it would interrupt their imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would unblock the signal
    earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)


def reuse_freed_memory() -> None:
    """Tell glibc to keep freed blocks for later use. With another C library, do nothing.

    Where glibc returns every freed tensor to the system, as under Dask, page faults make indexing twice as slow.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_FREE_BYTES)


def _become_helper(parent_id: int) -> None:
    """Set up a new helper process, so that it uses one core and does not outlive its parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent ends it
    # Loky would take the memory that one long file needs for a leak, and restart the helper. The limit is private to
    # loky, and if a release drops it, those restarts only cost time.
    with suppress(ImportError):
        from loky import process_executor

        process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    threading.Thread(target=_exit_after_parent, args=[parent_id], daemon=True).start()
    torch.set_num_threads(1)
    reuse_freed_memory()


def _exit_after_parent(parent_id: int) -> None:
    """Wait until the parent process has ended, and then end this process."""
    while _parent_lives(parent_id):
        time.sleep(_PARENT_CHECK_SECONDS)
    os._exit(1)


def _parent_lives(parent_id: int) -> bool:
    if os.name == "posix":  # there, an orphan gets a new parent
        return os.getppid() == parent_id
    return psutil.pid_exists(parent_id)
