"""Parts laid end to end, so that one call of a kernel scans many short files."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.scanner import running_sums
from melodyhmm.align.prefilter.scanner import coarse_sums
from melodyhmm.align.tempo import OVERHANG_SECONDS
from melodyhmm.align.windows import windows
from melodyhmm.features import bands
from melodyhmm.features.salience import CHROMA_FRAMES
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.stages import Batch

_GRID = 6  # frames; a part starts on a multiple, so that pooling by twos or threes does not depend on its neighbours
# By whether it is chroma, of which a stretch holds more than a shard has. Overlaps come in steps, so that searches for
# other melodies have the same stretches.
_STRETCH_FRAMES, _OVERLAP_STEP = {True: 42_000 * _GRID, False: 5000 * _GRID}, {True: 1000 * _GRID, False: 200 * _GRID}


class Timeline:
    """Part ``i`` has the frames from ``edges[i]`` to ``edges[i + 1]``, with silence for a tune to overhang."""

    def __init__(self, batch: Batch, channel: str, chroma: bool) -> None:
        self.batch, self.channel, self.chroma = batch, channel, chroma
        self.frame_seconds = bands.FRAME_SECONDS * (CHROMA_FRAMES if chroma else 1)
        self.margin = round(OVERHANG_SECONDS / self.frame_seconds)
        lengths = (-(-(part.frames(chroma) + 2 * self.margin) // _GRID) * _GRID for part in batch.parts)
        self.edges, self.rows = np.cumsum([0, *lengths]), bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS

    def stretches(self, overlap: int) -> Iterator["Stretch"]:
        """Any ``overlap`` frames lie whole in one of them."""
        overlap = math.ceil(overlap / _OVERLAP_STEP[self.chroma]) * _OVERLAP_STEP[self.chroma]
        for first, last in windows(int(self.edges[-1]), max(_STRETCH_FRAMES[self.chroma], 4 * overlap), overlap):
            yield Stretch(self, first, last, overlap)

    def salience(self, first: int, last: int) -> NDArray:
        """``[last - first, rows]``."""
        pieces = []
        for index in range(np.searchsorted(self.edges, first, "right") - 1, np.searchsorted(self.edges, last)):
            origin = int(self.edges[index]) + self.margin
            low, high = max(first, int(self.edges[index])), min(last, int(self.edges[index + 1]))
            pieces.append(self.batch.parts[index].channel(self.channel, low - origin, high - origin, self.chroma))
        return np.concatenate(pieces)

    def locate(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """The part in which each path ends, and the seconds there."""
        parts = torch.searchsorted(edges := upload(self.edges, ends.device), ends) - 1
        return parts, (ends - edges[parts] - self.margin).double() * self.frame_seconds


@dataclass
class Stretch:
    """Frames of a timeline, as sums on the batch's device. Its times are counted from ``first``."""

    timeline: Timeline
    first: int
    last: int
    overlap: int  # with each neighbour

    @cached_property
    def edges(self) -> NDArray:
        """With both ends."""
        return np.unique(self.timeline.edges.clip(self.first, self.last)) - self.first

    def own(self, reach: int) -> range:
        """The ends that belong to this stretch and no other, if they need to see ``reach`` frames ahead."""
        cut = reach if self.last < self.timeline.edges[-1] else 0
        return range(self.overlap - reach + 1 if self.first else 0, self.last - self.first - cut + 1)

    @cached_property
    def sums(self) -> Tensor:
        timeline, batch = self.timeline, self.timeline.batch
        size, read = (self.last - self.first) * timeline.rows, partial(timeline.salience, self.first, self.last)
        return self._derived("sums", lambda: running_sums(batch.fetch(self._key, size, read), batch.options.compiled))

    def coarse_sums(self, pooled: int) -> Tensor:
        return self._derived(pooled, lambda: coarse_sums(self.sums, pooled, self.timeline.batch.options.compiled))

    @property
    def _key(self) -> Hashable:
        return self.timeline.channel, self.timeline.chroma, self.first, self.last

    def _derived(self, name: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """A GPU derives them again in no time, and has less room."""
        batch = self.timeline.batch
        is_kept = self.timeline.chroma and batch.options.device.type == "cpu"
        return batch.remember((self._key, name), make) if is_kept else make()
