"""Running tasks in parallel. Every kind of executor gives a ``Pool``, so indexing and search have one code path.

The local executor's workers are threads. For work that holds the GIL, they can pass their tasks on to *helpers*, which
are extra processes on the same machine.
"""

import itertools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import torch

from melodyhmm.errors import require_number
from melodyhmm.runtime.devices import take_seat
from melodyhmm.runtime.machine import usable_cores
from melodyhmm.runtime.processes import children_ignoring_interrupts, start_helpers, workers_that_fit

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], object]  # called with a stage's name, the items done, and their total

_MOST_WORKERS = 100_000  # a larger setting is taken for a typing mistake
_FEWEST_CLUSTER_TASKS = 8  # so that workers who join a small cluster find work
_CANCELLATION_CHECK_SECONDS = 1.0  # how often to look for tasks that were cancelled
_SECONDS_A_HELPER = 10.0  # one helper is started for this much work, since it takes a few seconds to start
_worker = threading.local()  # in a local worker's thread, `cancelled` is an event that is set when its pool closes


def core_count(workers: int | None) -> int:
    """Return the setting ``workers=`` after checking it or, for ``None``, the cores that this process may use."""
    if workers is None:
        return usable_cores()
    require_number("workers", workers, 1, _MOST_WORKERS, whole=True)
    return workers


def until_cancelled(items: Iterable[Task]) -> Iterator[Task]:
    """Yield the ``items``, but raise ``CancelledError`` in a local worker once its pool is closed.

    A thread cannot be killed, so a long task loops over this in order to stop when the run does.
    """
    for item in items:
        cancelled = getattr(_worker, "cancelled", None)
        if cancelled is not None and cancelled.is_set():
            raise CancelledError
        yield item


@dataclass
class Pool:
    """Runs tasks on some workers, which are threads of this process or the members of a cluster.

    Attributes:
        submit: Called as ``submit(work, task)``, starts ``work(task)`` on a worker.
        count: Gives the number of workers at present. It may raise ``InputError`` if none of them can go on.
        progress: Called with a stage's name, the items done and their total, as tasks finish.
        one_machine: Whether the workers are all on this machine.
    """

    submit: Callable[..., Future]
    count: Callable[[], int]
    progress: Progress | None = None
    one_machine: bool = False

    @property
    def size(self) -> int:
        """The number of tasks to plan for. For a cluster it exceeds the workers, since more may join at any time."""
        if self.one_machine:
            return self.count()
        return max(2 * self.count(), _FEWEST_CLUSTER_TASKS)

    def cores_each(self, tasks: int) -> int:
        """Count the cores that each of so many tasks may use, so that a few long tasks leave no core idle."""
        if not self.one_machine:
            return 1
        return max(1, self.size // max(1, tasks))

    def as_finished(
        self,
        stage: str,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        items: Callable[[Task], int] = lambda _: 1,
    ) -> Iterator[tuple[Task, Result]]:
        """Run ``work`` on every task, and yield each task with its result in the order in which they finish.

        Only a few tasks are submitted ahead of the workers, so memory stays flat.

        Args:
            stage: The name under which progress is reported.
            work: What a worker does with one task.
            tasks: The tasks, in the order in which they start.
            items: Gives how much a task counts in the reports of progress.
        """
        total = sum(map(items, tasks))
        done = 0
        if self.progress and tasks:
            self.progress(stage, done, total)

        running: dict[Future, Task] = {}
        submitted = 0
        while running or submitted < len(tasks):
            vacancies = max(0, 2 * self.size - len(running))
            for task in tasks[submitted : submitted + vacancies]:
                running[self.submit(work, task)] = task
                submitted += 1
            for future in _wait_briefly(running):
                task = running.pop(future)
                done += items(task)
                yield task, future.result()
                if self.progress:
                    self.progress(stage, done, total)

    @contextmanager
    def in_processes(self, seconds: float, tasks: int) -> Iterator["Pool"]:
        """Provide a pool whose threads hand their tasks to helper processes, for work that holds the GIL.

        Where helpers would not repay their start, or cannot be had, the result is this pool itself.

        Args:
            seconds: A guess at the time that one core would take for all the work.
            tasks: The number of tasks that the work is cut into.
        """
        helper_count = self._helpers_worth_starting(seconds, tasks)
        helpers = start_helpers(helper_count) if helper_count > 0 else None
        if helpers is None:
            yield self
            return
        idle_helpers = threading.Semaphore(helper_count)

        def submit(work: Callable[[Task], Result], task: Task) -> Future:
            return self.submit(partial(_run_on_a_helper, helpers, idle_helpers, work), task)

        try:
            yield replace(self, submit=submit)
        finally:
            helpers.shutdown(kill_workers=True)

    def _helpers_worth_starting(self, seconds: float, tasks: int) -> int:
        """Count the helper processes that the cores, the work and the memory allow. This process is a worker too."""
        if not self.one_machine:
            return 0
        wanted = min(self.size - 1, tasks - 1, int(seconds / _SECONDS_A_HELPER))
        if wanted <= 0:
            return 0
        return min(wanted, workers_that_fit() - 1)


def _wait_briefly(futures: Collection[Future]) -> Collection[Future]:
    """Wait until a future has ended, and return all that have. After a second with none, return an empty list."""
    finished = wait(futures, _CANCELLATION_CHECK_SECONDS, FIRST_COMPLETED).done
    # `wait` does not notice a task that was cancelled because the pool was closed.
    return finished or [future for future in futures if future.cancelled()]


def _run_on_a_helper(
    helpers: Executor, idle_helpers: threading.Semaphore, work: Callable[[Task], Result], task: Task
) -> Result:
    """Run a task in a helper process. If no helper is idle, or the helper fails, run it in this thread."""
    if idle_helpers.acquire(blocking=False):
        # After a failure the semaphore is not released, so one helper fewer is used from then on. The task runs again
        # below, which raises any error that is the task's own.
        with suppress(Exception):
            with children_ignoring_interrupts():
                future = helpers.submit(work, task)
            result = future.result()
            idle_helpers.release()
            return result
    return work(task)


class ExecutorSpec(ABC):
    """The base of the values of ``executor=``, each of which says how to start one kind of pool."""

    is_local: ClassVar[bool] = False  # whether the workers are in this process, and so use its devices

    @abstractmethod
    def start(self, workers: int | None, progress: Progress | None = None) -> AbstractContextManager[Pool]:
        """Open a pool for the length of a ``with`` block. ``workers=None`` asks for a worker on each usable core."""


@dataclass
class LocalExecutor(ExecutorSpec):
    """Runs tasks in threads of this process.

    Threads start at once, and the kernels, torch and the decoder all release the interpreter's lock.
    """

    is_local: ClassVar[bool] = True

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        """Open a pool of threads, each of which uses one core. When the block ends, unfinished tasks are cancelled."""
        size = core_count(workers)
        cancelled = threading.Event()
        seats = itertools.count()
        callers_torch_threads = torch.get_num_threads()

        def initialise_thread() -> None:
            _worker.cancelled = cancelled
            take_seat(next(seats), size)
            torch.set_num_threads(1)

        executor = ThreadPoolExecutor(size, "melodyhmm", initialise_thread)
        try:
            yield Pool(executor.submit, lambda: size, progress, one_machine=True)
        finally:
            cancelled.set()
            executor.shutdown(wait=False, cancel_futures=True)
            torch.set_num_threads(callers_torch_threads)
