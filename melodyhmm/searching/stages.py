"""What a stage is given and what it must give. A ``Pipeline`` is a model's choice of stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.runtime.devices import CPU
from melodyhmm.runtime.transfers import staged, upload
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.significance import Chance
from melodyhmm.store.keeper import Keeper


@dataclass(frozen=True)
class SearchOptions:
    top: int
    device: torch.device
    exact: bool = False
    hours: float = 0.0  # of the whole collection, of which a stage is given a share at a time
    core_top: int = 0  # the `top` whose candidates correct `chance`; those beyond them are `spare`
    compiled: bool = True  # or else the torch definitions do the work

    @property
    def core(self) -> "SearchOptions":
        return replace(self, top=self.core_top or self.top)


@dataclass(frozen=True)
class Batch:
    """One worker's share of a search. The ``keeper`` is for what a stage derives from these parts alone."""

    melodies: Mapping[int, Melody]  # by their numbers in the column `query`
    parts: Sequence[Part]
    options: SearchOptions
    keeper: Keeper = field(default_factory=Keeper)

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        return self.keeper.remember(key, make)

    def fetch(self, key: Hashable, size: int, read: Callable[[], NDArray]) -> Tensor:
        """``size`` bytes of features on the device. They stay there, or else wait for each search in pinned memory."""
        if (device := self.options.device).type == "cpu":
            return upload(read(), device)

        def stream() -> Tensor:
            if size <= self.keeper.room(device):
                return upload(read(), device)
            return upload(self.remember((key, "pinned"), lambda: staged(read(), device)), device)

        return self.remember((key, device), stream)


class Stage(ABC):  # noqa: B024
    on_device: ClassVar[bool] = False  # whether its candidates come on the batch's device, and not on the CPU

    def _for_it(self, batch: Batch, candidates: Candidates) -> Candidates:
        return candidates.to(batch.options.device if self.on_device else CPU)


class Retriever(Stage):
    """Looks at everything, and proposes candidates. One's score must depend on its own part alone."""

    def shortlist_size(self, options: SearchOptions) -> int:
        """How many of the whole collection's candidates go on, for each query and channel."""
        return options.top

    def shard_scale(self, options: SearchOptions, midi: bool) -> int:
        """How many times as much as usual it is given at once. One that looks at little of it needs more than 1."""
        return 1

    def prepare(self, batch: Batch) -> None:
        """Derive what the index keeps for such larger shards."""

    @abstractmethod
    def retrieve(self, batch: Batch) -> Candidates:
        """At least each melody's best ``shortlist_size`` in the batch's parts."""


class Aligner(Stage):
    """Finds each candidate's notes, edges and key, and scores it in full. It may drop candidates."""

    by_whole_queries: ClassVar[bool] = False  # whether one call must have all of a query's candidates

    @abstractmethod
    def align(self, batch: Batch, candidates: Candidates) -> Candidates: ...


class Reranker(Stage):
    """Gives each aligned candidate its final score."""

    near_tie: ClassVar[float] = 0.0  # the share of its score by which a repeat may fall short of one that it overlaps

    @abstractmethod
    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates: ...


@dataclass(frozen=True)
class Pipeline:
    retriever: Retriever
    aligner: Aligner | None = None  # without one, the retriever's candidates are already aligned
    reranker: Reranker | None = None
    null_model: Chance | None = None

    @property
    def near_tie(self) -> float:
        return self.reranker.near_tie if self.reranker else 0.0

    def rescore(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Align, and rerank."""
        if self.aligner:
            candidates = self.aligner.align(batch, self.aligner._for_it(batch, candidates))
        if self.reranker:
            candidates = self.reranker.rerank(batch, self.reranker._for_it(batch, candidates))
        return candidates.where(notes=candidates.notes[:, :, :3].contiguous())
