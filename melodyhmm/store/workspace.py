"""The resources that every command works with: the index (the folder of cached features), a device and workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import PathLike
from melodyhmm.io.globs import EVERYTHING, Globs
from melodyhmm.runtime.devices import Placement, in_float32, resolve_device
from melodyhmm.runtime.executors import ExecutorSpec, LocalExecutor, Pool, Progress
from melodyhmm.store.folder import DEFAULT, Index, open_index
from melodyhmm.store.indexing import Failures
from melodyhmm.store.listing import Listing
from melodyhmm.store.maker import Maker
from melodyhmm.store.memo import Memo
from melodyhmm.store.opening import open_collection


@dataclass(frozen=True)
class Workspace:
    """The open resources that a command or a ``Collection`` works with.

    Attributes:
        index: Where features are kept.
        device: The device for what runs in this process.
        placement: Chooses the device of each worker.
        pool: The workers.
        memo: What is kept in memory between searches.
    """

    index: Index
    device: torch.device
    placement: Placement
    pool: Pool
    memo: Memo = field(default_factory=Memo)
    _failures: Failures = field(default_factory=dict)

    def collection(self, location: Any, analyser: Analyser, globs: Globs = EVERYTHING, older: bool = False) -> Listing:
        """List a collection's files, and extract the features that the index does not have yet.

        Args:
            location: A path, ``(samples, rate)``, or a list of those.
            analyser: Makes the features of audio.
            globs: Chooses among the files.
            older: Whether to accept features that the index has from an earlier release's analyser.
        """
        maker = Maker.of(analyser, self.index, self.placement, self.memo)
        if older:
            maker = maker.accepting_older()
        return open_collection(location, maker, self.pool, self._failures, globs)


@contextmanager
def start_workspace(
    index: PathLike | None = DEFAULT,
    device: str | torch.device = "auto",
    workers: int | None = None,
    executor: ExecutorSpec | None = None,
    progress: Progress | None = None,
) -> Iterator[Workspace]:
    """Open the index and start the workers, for the length of the block.

    The block may be long, so it leaves torch's default type alone. Work on the workspace must be done ``in_float32``.

    Args:
        index: A folder, ``"auto"`` for the user's cache folder, or ``None`` to keep nothing.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        workers: The number of workers. By default, there is one for each usable core.
        executor: Where the workers run. By default, they are threads of this process.
        progress: Called with a stage's name, the items done and their total, as the work goes on.
    """
    placement = Placement(str(device))
    executor = executor or LocalExecutor()
    # A login node needs no GPU of its own to use its workers'.
    only_workers_need_a_gpu = placement.is_cuda and not executor.is_local
    own_device = resolve_device("cpu" if only_workers_need_a_gpu else device)
    with open_index(index) as opened_index, executor.start(workers, progress) as pool:
        workspace = Workspace(opened_index, own_device, placement, pool)
        try:
            yield workspace
        finally:
            workspace.memo.clear()


@contextmanager
def open_workspace(
    index: PathLike | None = DEFAULT,
    device: str | torch.device = "auto",
    workers: int | None = None,
    executor: ExecutorSpec | None = None,
    progress: Progress | None = None,
) -> Iterator[Workspace]:
    """Open a workspace as ``start_workspace`` does, for one piece of work: the whole block runs ``in_float32``."""
    with in_float32(), start_workspace(index, device, workers, executor, progress) as workspace:
        yield workspace
