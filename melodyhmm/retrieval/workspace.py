"""The index, the device and the workers that every command shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from melodyhmm.devices import resolve_device
from melodyhmm.frontend.analyser import Analyser
from melodyhmm.io.files import PathLike
from melodyhmm.retrieval.collection import Collection, open_collection
from melodyhmm.retrieval.executors import ExecutorSpec, LocalExecutor, Pool, Progress
from melodyhmm.retrieval.index.folder import DEFAULT, Index, open_index


@dataclass(frozen=True)
class Workspace:
    index: Index
    device: torch.device
    pool: Pool

    def collection(self, location: Any, analyser: Analyser) -> Collection:
        return open_collection(location, analyser, self.index, self.device, self.pool)


@contextmanager
def open_workspace(
    index: PathLike | None = DEFAULT,
    device: str | torch.device = "auto",
    workers: int | None = None,
    executor: ExecutorSpec | None = None,
    progress: Progress | None = None,
) -> Iterator[Workspace]:
    resolved = resolve_device(device)
    with open_index(index) as opened, (executor or LocalExecutor()).start(workers, progress) as pool:
        yield Workspace(opened, resolved, pool)
