"""Running tasks on the workers of a Dask cluster.

On a machine with several GPUs, each worker thread claims a *seat*: its number among that machine's worker threads. It
then uses the GPU with that number, modulo the count of GPUs, so that the threads spread evenly over them.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from melodyhmm.errors import InputError, import_extra
from melodyhmm.runtime.devices import take_seat
from melodyhmm.runtime.executors import ExecutorSpec, Pool, Progress, Result, Task, core_count
from melodyhmm.runtime.processes import (
    WORKER_BYTES,
    children_ignoring_interrupts,
    reuse_freed_memory,
    workers_that_fit,
)

_MEMORY_ADVICE = (
    f"give each worker {WORKER_BYTES >> 30} GB of memory, by starting fewer, or start them with --memory-limit 0"
)
_RECOUNT_SECONDS = 1.0  # a count of the workers is reused for this long, so that the scheduler is seldom asked
_PAUSED_SECONDS = 15.0  # the run gives up when Dask has had every worker paused for this long
_NOISY_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core", "tornado.application", "asyncio")
_thread = threading.local()  # in a worker's thread, `is_ready` is set once the thread has been set up
logger = logging.getLogger(__name__)


@dataclass
class DaskExecutor(ExecutorSpec):
    """Runs tasks on a Dask cluster, whose workers must see the collection and the index.

    Attributes:
        address: The scheduler's address. Without one, a new cluster is started on this machine.
        timeout: The seconds to wait for the scheduler.
        worker_timeout: The seconds to wait for a worker, which may be in a batch system's queue.
    """

    address: str | None = None
    timeout: float = 30
    worker_timeout: float = 3600

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        """Open a pool on the cluster, and turn the cluster's failures in the block into ``InputError``.

        ``workers`` matters only when a new local cluster is started.
        """
        distributed = import_extra("distributed", "cluster")
        with ExitStack() as stack:
            stack.enter_context(_without_tracebacks())
            with children_ignoring_interrupts():
                cluster = self.address or stack.enter_context(_local_cluster(distributed, core_count(workers)))
            try:
                client = stack.enter_context(distributed.Client(cluster, timeout=self.timeout, set_as_default=False))
                client.wait_for_workers(1, timeout=self.worker_timeout)
            except (OSError, ValueError) as error:
                raise InputError(f"executor.address: no cluster with workers at {self.address} ({error})") from None

            submit = partial(client.get_executor(pure=False).submit, _run_on_a_worker)
            census = _Census(client, self.worker_timeout)
            try:
                yield Pool(submit, census.count_threads, progress)
            except distributed.KilledWorker:
                problem = "workers die on one task, mostly for want of memory"
                raise InputError(f"executor: {problem}; {_MEMORY_ADVICE}") from None
            except (CancelledError, OSError, RuntimeError, AttributeError):  # Dask's errors without a scheduler
                if _is_connected(client):
                    raise
                raise InputError("executor: the scheduler was lost; what is indexed so far is kept") from None


def _is_connected(client: Any) -> bool:
    """Check whether a Dask client still reaches its scheduler."""
    return bool(client.status == "running" and client.scheduler and not client.scheduler_comm.closed())


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Drop Dask's log records that carry a traceback, for the length of the block.

    Dask logs one for each broken connection, and the error that ends the run says it all.
    """
    noisy_loggers = [logging.getLogger(name) for name in _NOISY_LOGGERS]

    def has_no_traceback(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for noisy_logger in noisy_loggers:
        noisy_logger.addFilter(has_no_traceback)
    try:
        yield
    finally:
        for noisy_logger in noisy_loggers:
            noisy_logger.removeFilter(has_no_traceback)


def _local_cluster(distributed: Any, cores: int) -> Any:
    """Start a cluster on this machine, with a worker process for each core as far as the memory allows."""
    size = min(cores, workers_that_fit())
    if size < cores:
        logger.warning("there is memory for only %d of %d workers; executor=local needs less", size, cores)
    return distributed.LocalCluster(
        n_workers=size,
        threads_per_worker=1,
        memory_limit=0,  # Dask counts shared libraries and mapped packs against each worker
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,  # a task's error comes back with it; the workers' own are of closing connections
    )


class _Census:
    """Counts the threads of a cluster's workers that are not paused, as workers come and go.

    Args:
        client: The Dask client.
        patience_seconds: How long the cluster may have no workers before the run gives up.
    """

    def __init__(self, client: Any, patience_seconds: float) -> None:
        self._client = client
        self._patience_seconds = patience_seconds
        self._threads = 0
        self._counted_at = -_RECOUNT_SECONDS
        self._waiting_since = time.monotonic()

    def count_threads(self) -> int:
        """Return the number of threads that can work, and raise ``InputError`` if there have been none for too long."""
        now = time.monotonic()
        if now - self._counted_at >= _RECOUNT_SECONDS:
            self._recount(now)
        return self._threads

    def _recount(self, now: float) -> None:
        """Ask the scheduler for its workers, and give up if the run has waited too long for one that can work."""
        workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
        active_workers = [worker for worker in workers if worker.get("status") != "paused"]
        self._threads = sum(worker["nthreads"] for worker in active_workers)

        # After a long gap between counts, nobody was waiting meanwhile, so the wait starts here.
        if self._threads or now - self._counted_at > _PAUSED_SECONDS:
            self._waiting_since = now
        self._counted_at = now

        waited_seconds = now - self._waiting_since
        some_are_paused = len(active_workers) < len(workers)
        if some_are_paused and waited_seconds > _PAUSED_SECONDS:
            raise InputError(f"executor: Dask has paused every worker, for want of memory; {_MEMORY_ADVICE}")
        if waited_seconds > self._patience_seconds:
            raise InputError(f"executor: the cluster has had no workers for {self._patience_seconds:g} s")


def _run_on_a_worker(work: Callable[[Task], Result], task: Task) -> Result:
    """Run a task in a thread of a Dask worker, and set the thread up before its first task."""
    if not hasattr(_thread, "is_ready"):
        reuse_freed_memory()
        torch.set_num_threads(1)
        seat = _claim_seat() if torch.cuda.device_count() > 1 else 0  # a seat serves only to choose a GPU
        take_seat(seat, core_count(None))
        _thread.is_ready = True
    return work(task)


def _claim_seat() -> int:
    """Return this thread's seat, which is how many of its machine's worker threads have asked for one before it."""
    from distributed import get_client, get_worker

    # The scheduler's log of events puts the threads of separate processes into one order.
    client = get_client()
    topic = f"melodyhmm-seats-{socket.gethostname()}"
    own_name = f"{get_worker().address}/{threading.get_ident()}"
    client.log_event(topic, own_name)
    names = [name for _, name in client.get_events(topic)]
    return names.index(own_name)
