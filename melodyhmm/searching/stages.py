"""Define what each stage of a search is given, what it must return, and what it needs of the other stages.

A ``Pipeline`` is one model's choice of stages. These terms are used throughout:

- A *part* is a recording, or one track of a written piece. A *candidate* is a place in one where a melody may be.
- *Salience* says how strongly each pitch is heard in each frame. It has up to two *channels*: ``LEAD`` follows the
  leading voice, and ``VOICES`` has the notes of all voices.
- A *null model* predicts how often unrelated music reaches a score, which gives a hit its ``chance``.
- The *core* is a fixed number of each query's best candidates, by whose scores the null model is adjusted to the
  collection. All other candidates are marked ``spare``, so that asking for more hits does not change ``chance``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHANNELS, LEAD
from melodyhmm.features.trackers.voices.tracker import VoicesSalience
from melodyhmm.melody import Melody
from melodyhmm.runtime.devices import CPU
from melodyhmm.runtime.transfers import staged, upload
from melodyhmm.searching.candidates import PITCH, Candidates
from melodyhmm.searching.significance import Chance
from melodyhmm.store.keeper import Keeper


@dataclass(frozen=True)
class SearchOptions:
    """The options that all the stages of one search share.

    Attributes:
        top: how many hits are wanted for each melody.
        device: where the work is done.
        exact: whether to scan everything in full, without the cheaper first passes.
        hours: the length of the whole collection, of which a stage is given a share at a time.
        core_top: the size of the core, which adjusts the null model. With 0, it is ``top``.
        compiled: whether kernels do the work. Otherwise their torch definitions do.
    """

    top: int
    device: torch.device
    exact: bool = False
    hours: float = 0.0
    core_top: int = 0
    compiled: bool = True

    @property
    def core(self) -> "SearchOptions":
        """The same options with ``top`` set to the size of the core."""
        return replace(self, top=self.core_top or self.top)


@dataclass(frozen=True)
class Batch:
    """One worker's share of a search.

    Attributes:
        melodies: the melodies to look for, by their numbers in the candidates' column ``query``.
        parts: the parts to look in. The candidates' column ``part`` holds positions in this list.
        options: the options of the whole search.
        keeper: keeps what a stage derives from these parts alone, for later searches of the same parts.
    """

    melodies: Mapping[int, Melody]
    parts: Sequence[Part]
    options: SearchOptions
    keeper: Keeper = field(default_factory=Keeper)

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what an earlier search of these parts cached under ``key``, or else call ``make`` for it."""
        return self.keeper.remember(key, make)

    def fetch(self, key: Hashable, size: int, read: Callable[[], NDArray]) -> Tensor:
        """Return the array of ``size`` bytes that ``read`` returns, as a tensor on the device.

        An open collection keeps the tensor on a GPU that has room for it, and otherwise in pinned memory, from which
        each search uploads it quickly.
        """
        device = self.options.device
        if device.type == "cpu":
            return upload(read(), device)
        return self.remember((key, device), partial(self._upload_to_gpu, key, size, read))

    def _upload_to_gpu(self, key: Hashable, size: int, read: Callable[[], NDArray]) -> Tensor:
        """Upload the array. If the GPU has no room to keep it, cache a copy in pinned memory for the next search."""
        device = self.options.device
        if size <= self.keeper.room(device):
            return upload(read(), device)
        pinned = self.remember((key, "pinned"), lambda: staged(read(), device))
        return upload(pinned, device)


class Stage(ABC):  # noqa: B024
    """The base of the three kinds of stage.

    Attributes:
        on_device: whether the stage takes its candidates on the batch's device. Otherwise they come on the CPU.
    """

    on_device: ClassVar[bool] = False


class Retriever(Stage):
    """The first stage, which looks at all the music and proposes candidates.

    A candidate's score must depend on its own part alone.
    """

    def shortlist_size(self, options: SearchOptions) -> int:
        """Return how many candidates of each query and channel go on to the next stage, from the whole collection."""
        return options.top

    def shard_scale(self, options: SearchOptions, midi: bool) -> int:
        """Return how many times the usual amount of music each batch should hold.

        A retriever that looks at little of its batch, such as one with an index, is quicker with more than 1.
        """
        return 1

    def prepare(self, batch: Batch) -> None:
        """Build and store the retriever's index of a batch, if it uses one, so that the first search need not."""

    @abstractmethod
    def retrieve(self, batch: Batch) -> Candidates:
        """Find at least the best ``shortlist_size`` candidates of each melody in the batch's parts."""


class Aligner(Stage):
    """The second stage, which aligns the melody note by note with each shortlisted candidate.

    Attributes:
        by_whole_queries: whether all of a query's candidates must come in one call.
    """

    by_whole_queries: ClassVar[bool] = False

    @abstractmethod
    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Find each candidate's notes, edges, key and score. Candidates that prove hopeless may be dropped."""


class Reranker(Stage):
    """The third stage, which gives the aligned candidates new scores. Several rerankers can follow one another.

    A subclass implements ``rerank``. It declares its needs by overriding ``works_on`` and the attributes.

    Attributes:
        channels: the channels of the salience that are to be scanned for it, where the files have them. If no
            reranker names any, only ``LEAD`` is scanned. ``VOICES`` has the inner voices of a recording, but the
            aligner's scores there are so often high by chance that only a reranker that weighs them anew, and has
            its own null model, should ask for it.
        chance: the null model of its scores. ``None`` means that they stay on the scale of the scores that it is
            given, so that the null model of the stage before it still holds.
        near_tie: the share of a candidate's score by which an overlapping one may fall short, and still count as a
            repeat of the tune.
    """

    channels: ClassVar[tuple[str, ...]] = ()
    chance: Chance | None = None
    near_tie: ClassVar[float] = 0.0

    def works_on(self, tracker: Analyser, midi: bool) -> bool:
        """Check whether this reranker can score MIDI files and scores (if ``midi``), or else audio from ``tracker``.

        A model leaves the reranker out where it cannot.
        """
        return True

    @abstractmethod
    def rerank(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Return the candidates with their new scores. A candidate's score must depend on its own part alone."""


def channels_of(tracker: Analyser, midi: bool) -> tuple[str, ...]:
    """Return the channels of salience that a kind of file has. Only audio from a tracker of all voices has both."""
    hears_voices = not midi and isinstance(tracker, VoicesSalience)
    return CHANNELS if hears_voices else (LEAD,)


@dataclass(frozen=True)
class Pipeline:
    """The stages that search one kind of file, in the order in which they run.

    Attributes:
        retriever: proposes the candidates.
        aligner: aligns them. Without one, the retriever's candidates are already aligned.
        reranker: the model's own reranker.
        null_model: the null model of the scores, unless a reranker brings its own.
        extra_rerankers: the user's rerankers, which follow the model's own.
    """

    retriever: Retriever
    aligner: Aligner | None = None
    reranker: Reranker | None = None
    null_model: Chance | None = None
    extra_rerankers: tuple[Reranker, ...] = ()

    @property
    def rerankers(self) -> tuple[Reranker, ...]:
        """All the rerankers, in the order in which they run."""
        if self.reranker is None:
            return self.extra_rerankers
        return (self.reranker, *self.extra_rerankers)

    @property
    def rescoring_stages(self) -> tuple[Stage, ...]:
        """The stages that follow the retriever."""
        if self.aligner is None:
            return self.rerankers
        return (self.aligner, *self.rerankers)

    @property
    def final_null_model(self) -> Chance | None:
        """The null model of the final scores, which is that of the last reranker that has one."""
        for reranker in reversed(self.rerankers):
            if reranker.chance is not None:
                return reranker.chance
        return self.null_model

    @property
    def near_tie(self) -> float:
        """The largest ``Reranker.near_tie`` of any of the rerankers, or 0 if there are none."""
        return max((reranker.near_tie for reranker in self.rerankers), default=0.0)

    def rescore(self, batch: Batch, candidates: Candidates) -> Candidates:
        """Align the retrieved candidates, and pass them through each reranker in turn."""
        if self.aligner:
            candidates = candidates.to(_device_of(self.aligner, batch))
            candidates = self.aligner.align(batch, candidates)
        for reranker in self.rerankers:
            candidates = candidates.to(_device_of(reranker, batch))
            candidates = reranker.rerank(batch, candidates)
        # Only rerankers read more of a note than its start, end and pitch.
        notes = candidates.notes[:, :, : PITCH + 1]
        return candidates.where(notes=notes.contiguous())


def _device_of(stage: Stage, batch: Batch) -> torch.device:
    """Return the device on which a stage takes its candidates."""
    return batch.options.device if stage.on_device else CPU
