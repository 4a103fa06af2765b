"""Workers of a Dask cluster."""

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
from melodyhmm.runtime.executors import (
    WORKER_BYTES,
    ExecutorSpec,
    Pool,
    Progress,
    Result,
    Task,
    core_count,
    deaf_children,
    reuse_freed_memory,
    workers_that_fit,
)

_ADVICE = f"give each worker {WORKER_BYTES >> 30} GB of memory, by starting fewer, or start them with --memory-limit 0"
_COUNT_SECONDS, _PAUSED_SECONDS = 1.0, 15.0
_NOISY = ("distributed.client", "distributed.batched", "distributed.core", "tornado.application", "asyncio")
_thread = threading.local()
logger = logging.getLogger(__name__)


@dataclass
class DaskExecutor(ExecutorSpec):
    """A Dask cluster at ``address``, or a new local one. Its workers must see the collection and the index."""

    address: str | None = None
    timeout: float = 30  # seconds to wait for the scheduler
    worker_timeout: float = 3600  # and for a worker, which may be queued

    @contextmanager
    def start(self, workers: int | None, progress: Progress | None = None) -> Iterator[Pool]:
        distributed = import_extra("distributed", "cluster")
        with ExitStack() as stack:
            stack.enter_context(_without_tracebacks())
            with deaf_children():
                cluster = self.address or stack.enter_context(_local_cluster(distributed, core_count(workers)))
            try:
                client = stack.enter_context(distributed.Client(cluster, timeout=self.timeout, set_as_default=False))
                client.wait_for_workers(1, timeout=self.worker_timeout)
            except (OSError, ValueError) as error:
                raise InputError(f"executor.address: no cluster with workers at {self.address} ({error})") from None
            submit = partial(client.get_executor(pure=False).submit, _on_a_worker)
            try:
                yield Pool(submit, _Census(client, self.worker_timeout), progress)
            except distributed.KilledWorker:
                raise InputError(f"executor: workers die on one task, mostly for want of memory; {_ADVICE}") from None
            except (CancelledError, OSError, RuntimeError, AttributeError):  # as Dask's calls fail without a scheduler
                if client.status == "running" and client.scheduler and not client.scheduler_comm.closed():
                    raise
                lost = "the scheduler was lost; what is indexed so far is kept"
                raise InputError(f"executor: {lost}") from None


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Dask logs each broken connection with one, and the error that ends the run says it all."""
    loggers = [logging.getLogger(name) for name in _NOISY]

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for noisy in loggers:
        noisy.addFilter(is_plain)
    try:
        yield
    finally:
        for noisy in loggers:
            noisy.removeFilter(is_plain)


def _local_cluster(distributed: Any, cores: int) -> Any:
    if (size := min(cores, workers_that_fit())) < cores:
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
    """Counts the threads that can work, as workers come and go. It gives up when there are none for too long."""

    def __init__(self, client: Any, patience: float) -> None:
        self._client, self._patience, self._threads = client, patience, 0
        self._counted, self._last_able = -_COUNT_SECONDS, time.monotonic()

    def __call__(self) -> int:
        if (now := time.monotonic()) - self._counted >= _COUNT_SECONDS:
            workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
            paused = sum(worker.get("status") == "paused" for worker in workers)
            self._threads = sum(worker["nthreads"] for worker in workers if worker.get("status") != "paused")
            if self._threads or now - self._counted > _PAUSED_SECONDS:  # nobody was waiting meanwhile
                self._last_able = now
            self._counted = now
            if paused and now - self._last_able > _PAUSED_SECONDS:
                raise InputError(f"executor: Dask has paused every worker, for want of memory; {_ADVICE}")
            if now - self._last_able > self._patience:
                raise InputError(f"executor: the cluster has had no workers for {self._patience:g} s")
        return self._threads


def _on_a_worker(work: Callable[[Task], Result], task: Task) -> Result:
    if not hasattr(_thread, "is_ready"):
        reuse_freed_memory()
        torch.set_num_threads(1)
        take_seat(_seat() if torch.cuda.device_count() > 1 else 0, core_count(None))
        _thread.is_ready = True
    return work(task)


def _seat() -> int:
    """How many of this machine's worker threads have asked before."""
    from distributed import get_client, get_worker

    client, topic = get_client(), f"melodyhmm-seats-{socket.gethostname()}"
    client.log_event(topic, name := f"{get_worker().address}/{threading.get_ident()}")
    return [asker for _, asker in client.get_events(topic)].index(name)
