"""The index, the device and the workers that every command shares."""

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
from melodyhmm.store.listing import Failures, Listing, open_collection
from melodyhmm.store.memo import Memo
from melodyhmm.store.recordings import Maker


@dataclass(frozen=True)
class Workspace:
    index: Index
    device: torch.device  # for what runs in this process
    placement: Placement  # and for the workers
    pool: Pool
    memo: Memo = field(default_factory=Memo)
    _failures: Failures = field(default_factory=dict)

    def collection(self, location: Any, analyser: Analyser, globs: Globs = EVERYTHING, older: bool = False) -> Listing:
        """With ``older``, what the index has from the analyser's forerunner is not extracted again."""
        maker = Maker.of(analyser, self.index, self.placement, self.memo)
        return open_collection(location, maker.accepting_older() if older else maker, self.pool, self._failures, globs)


@contextmanager
def start_workspace(
    index: PathLike | None = DEFAULT,
    device: str | torch.device = "auto",
    workers: int | None = None,
    executor: ExecutorSpec | None = None,
    progress: Progress | None = None,
) -> Iterator[Workspace]:
    """It may stay open for long, so work on it must be done ``in_float32``."""
    placement, executor = Placement(str(device)), executor or LocalExecutor()
    # A login node needs no GPU of its own to use its workers'.
    here = resolve_device("cpu" if placement.is_cuda and not executor.is_local else device)
    with open_index(index) as opened, executor.start(workers, progress) as pool:
        workspace = Workspace(opened, here, placement, pool)
        try:
            yield workspace
        finally:
            workspace.memo.clear()


@contextmanager
def open_workspace(*resources: Any) -> Iterator[Workspace]:
    """As ``start_workspace``, for one piece of work."""
    with in_float32(), start_workspace(*resources) as workspace:
        yield workspace
