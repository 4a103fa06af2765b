"""Where work runs. Every kind gives a ``Pool``, so indexing and search have one code path."""

import ctypes
import os
import platform
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, ClassVar, TypeVar

import psutil
import torch

from melodyhmm.errors import require_number
from melodyhmm.runtime.devices import take_seat
from melodyhmm.runtime.machine import usable_bytes, usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], object]  # stage, done, total
WORKER_BYTES = 1 << 30  # what a process needs, with torch, the kernels and a task
_FEWEST_CLUSTER_TASKS = 8
_LOOK_AGAIN_SECONDS = 1.0
_SECONDS_A_HELPER = 10.0  # one takes a few to start
_worker = threading.local()
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def core_count(workers: int | None) -> int:
    if workers is not None:
        require_number("workers", workers, 1, 100_000, whole=True)
        return workers
    return usable_cores()


def until_cancelled(items: Iterable[Task]) -> Iterator[Task]:
    """Pass ``items`` on, and stop a local worker's long task once its pool is closed."""
    for item in items:
        if getattr(_worker, "cancelled", None) and _worker.cancelled.is_set():
            raise CancelledError
        yield item


@dataclass
class Pool:
    """``count`` gives the number of workers now, and may raise ``InputError`` if none of them can go on."""

    submit: Callable[..., Future]  # (work, task)
    count: Callable[[], int]
    progress: Progress | None = None
    one_machine: bool = False

    @property
    def size(self) -> int:
        """How many tasks to plan for. More workers may join a cluster at any time."""
        return self.count() if self.one_machine else max(2 * self.count(), _FEWEST_CLUSTER_TASKS)

    def cores_each(self, tasks: int) -> int:
        """How many cores each of so many tasks may use, so that a few long ones leave none idle."""
        return max(1, self.size // max(1, tasks)) if self.one_machine else 1

    def as_finished(
        self,
        stage: str,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        items: Callable[[Task], int] = lambda _: 1,
    ) -> Iterator[tuple[Task, Result]]:
        """Yield each task with its result, as they finish. Only a few wait at a time, so memory stays flat."""
        running: dict[Future, Task] = {}
        submitted, done, total = 0, 0, sum(map(items, tasks))
        if self.progress and tasks:
            self.progress(stage, done, total)
        while running or submitted < len(tasks):
            for task in tasks[submitted : submitted + max(0, 2 * self.size - len(running))]:
                running[self.submit(work, task)], submitted = task, submitted + 1
            # `wait` does not notice a task that was cancelled because the pool was closed.
            for future in wait(running, _LOOK_AGAIN_SECONDS, FIRST_COMPLETED).done or [
                *filter(Future.cancelled, running)
            ]:
                done += items(task := running.pop(future))
                yield task, future.result()
                if self.progress:
                    self.progress(stage, done, total)

    @contextmanager
    def in_processes(self, seconds: float, tasks: int) -> Iterator["Pool"]:
        """For work that holds Python's lock. If so many ``seconds`` of it repay their start, processes help."""
        helpers = min(self.size - 1, tasks - 1, int(seconds / _SECONDS_A_HELPER)) if self.one_machine else 0
        if helpers <= 0 or not (executor := _processes(helpers := min(helpers, workers_that_fit() - 1))):
            yield self
            return
        idle = threading.Semaphore(helpers)

        def run(work: Callable[[Task], Result], task: Task) -> Result:
            # A helper that fails is not released, so its share goes to the threads, which also report any real error.
            if idle.acquire(blocking=False):
                with suppress(Exception):
                    with deaf_children():
                        future = executor.submit(work, task)
                    result = future.result()
                    idle.release()
                    return result
            return work(task)

        try:
            yield replace(self, submit=lambda work, task: self.submit(partial(run, work), task))
        finally:
            executor.shutdown(kill_workers=True)


def _processes(helpers: int) -> Any:
    """An executor, or ``None`` on a system without shared semaphores."""
    with suppress(ImportError, NotImplementedError, OSError):
        import loky

        if helpers > 0:
            return loky.ProcessPoolExecutor(helpers, timeout=30, initializer=_become_helper, initargs=[os.getpid()])
    return None


@contextmanager
def deaf_children() -> Iterator[None]:
    """Threads and processes that start in here never get Ctrl-C, which would break into their imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _become_helper(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent ends it
    # Loky would take one long file for a leak, and start anew. If this private limit goes, that only costs time.
    with suppress(ImportError):
        from loky import process_executor

        process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    torch.set_num_threads(1)
    reuse_freed_memory()


def _end_with(parent: int) -> None:
    while os.getppid() == parent if os.name == "posix" else psutil.pid_exists(parent):
        time.sleep(_LOOK_AGAIN_SECONDS)
    os._exit(1)


def reuse_freed_memory() -> None:
    """Where glibc returns every freed tensor to the system, as under Dask, page faults make indexing twice as slow."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def workers_that_fit() -> int:
    """How many processes this machine's or container's memory has room for."""
    return max(1, usable_bytes() // WORKER_BYTES - 1)


class ExecutorSpec(ABC):
    is_local: ClassVar[bool] = False

    @abstractmethod
    def start(self, workers: int | None, progress: Progress | None = None) -> AbstractContextManager[Pool]: ...


@dataclass
class LocalExecutor(ExecutorSpec):
    """Threads: the kernels, torch and the decoder all release the interpreter's lock, and threads start at once."""

    is_local: ClassVar[bool] = True

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        size, cancelled, torch_threads, seats = core_count(workers), threading.Event(), torch.get_num_threads(), count()

        def initialise() -> None:
            _worker.cancelled = cancelled
            take_seat(next(seats), size)
            torch.set_num_threads(1)

        executor = ThreadPoolExecutor(size, "melodyhmm", initialise)
        try:
            yield Pool(executor.submit, lambda: size, progress, one_machine=True)
        finally:
            cancelled.set()
            executor.shutdown(wait=False, cancel_futures=True)
            torch.set_num_threads(torch_threads)
