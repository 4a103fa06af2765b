"""Where work runs. Both kinds give a ``concurrent.futures.Executor``, so indexing and search have one code path."""

import ctypes
import logging
import os
import platform
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch

from melodyhmm.errors import InputError, import_extra, require_number

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], object]  # stage, done, total
_worker = threading.local()
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def core_count(workers: int | None) -> int:
    if workers is not None:
        require_number("workers", workers, 1, 100_000, whole=True)
        return workers
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def until_cancelled(items: Iterable[Task]) -> Iterator[Task]:
    """Pass ``items`` on, and stop a local worker's long task once its pool is closed."""
    for item in items:
        if getattr(_worker, "cancelled", None) and _worker.cancelled.is_set():
            raise CancelledError
        yield item


@dataclass
class Pool:
    submit: Callable[..., Future]  # (work, task)
    size: int
    progress: Progress | None = None
    one_machine: bool = False

    def cores_each(self, tasks: int) -> int:
        """How many cores each of so many tasks may use, so that a few long ones leave none idle."""
        return max(1, self.size // max(1, tasks)) if self.one_machine else 1

    def as_finished(
        self, stage: str, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Yield each task with its result, as they finish. Only a few wait at a time, so memory stays flat."""
        running: dict[Future, Task] = {}
        submitted = 0
        for done in range(len(tasks) + 1):
            if self.progress and tasks:
                self.progress(stage, done, len(tasks))
            while submitted < len(tasks) and len(running) < 2 * self.size:
                running[self.submit(work, tasks[submitted])] = tasks[submitted]
                submitted += 1
            if running:
                future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                yield running.pop(future), future.result()


class ExecutorSpec(ABC):
    @abstractmethod
    def start(self, workers: int | None, progress: Progress | None = None) -> AbstractContextManager[Pool]: ...


@dataclass
class LocalExecutor(ExecutorSpec):
    """Threads: the kernels, torch and the decoder all release the interpreter's lock, and threads start at once."""

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        size, cancelled, torch_threads = core_count(workers), threading.Event(), torch.get_num_threads()

        def initialise() -> None:
            _worker.cancelled = cancelled
            torch.set_num_threads(1)

        executor = ThreadPoolExecutor(size, "melodyhmm", initialise)
        try:
            yield Pool(executor.submit, size, progress, one_machine=True)
        finally:
            cancelled.set()
            executor.shutdown(wait=False, cancel_futures=True)
            torch.set_num_threads(torch_threads)


def _reusing_freed_memory(work: Callable[[Task], Result], task: Task) -> Result:
    """Dask has glibc return every freed tensor to the system, and the page faults make indexing twice as slow."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)
    return work(task)


@dataclass
class DaskExecutor(ExecutorSpec):
    """A Dask cluster at ``address``, or a new local one. Its workers must see the collection and the index."""

    address: str | None = None
    timeout: float = 30  # seconds to wait for the scheduler
    worker_timeout: float = 3600  # and for the first worker, which may be queued

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        distributed = import_extra("distributed", "cluster")
        with ExitStack() as stack:
            cluster = self.address or stack.enter_context(
                distributed.LocalCluster(
                    n_workers=core_count(workers),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.ERROR,
                )
            )
            try:
                client = stack.enter_context(distributed.Client(cluster, timeout=self.timeout, set_as_default=False))
                client.wait_for_workers(1, timeout=self.worker_timeout)
            except (OSError, ValueError) as error:
                raise InputError(f"executor.address: no cluster with workers at {self.address} ({error})") from None
            submit = partial(client.get_executor(pure=False).submit, _reusing_freed_memory)
            # Workers may still be joining, so more tasks are kept waiting than there are threads now.
            yield Pool(submit, 2 * sum(client.nthreads().values()), progress)
