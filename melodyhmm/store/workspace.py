"""The index, the device and the workers that every command shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import PathLike
from melodyhmm.runtime.devices import Placement, in_float32, resolve_device
from melodyhmm.runtime.executors import ExecutorSpec, LocalExecutor, Pool, Progress
from melodyhmm.store.folder import DEFAULT, Index, open_index
from melodyhmm.store.listing import Failures, Listing, open_collection
from melodyhmm.store.recordings import Maker


@dataclass(frozen=True)
class Workspace:
    index: Index
    device: torch.device  # for what runs in this process
    placement: Placement  # and for the workers
    pool: Pool
    _failures: Failures = field(default_factory=dict)

    def collection(self, location: Any, analyser: Analyser) -> Listing:
        return open_collection(location, Maker.of(analyser, self.index, self.placement), self.pool, self._failures)


@contextmanager
def open_workspace(
    index: PathLike | None = DEFAULT,
    device: str | torch.device = "auto",
    workers: int | None = None,
    executor: ExecutorSpec | None = None,
    progress: Progress | None = None,
) -> Iterator[Workspace]:
    placement, executor = Placement(str(device)), executor or LocalExecutor()
    # A login node needs no GPU of its own to use its workers'.
    own = resolve_device("cpu" if placement.is_cuda and not executor.is_local else device)
    with in_float32(), open_index(index) as opened, executor.start(workers, progress) as pool:
        yield Workspace(opened, own, placement, pool)
