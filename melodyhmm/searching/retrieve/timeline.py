"""Lay a batch's parts (its recordings or tracks) end to end, so that one call of a kernel scans many short files.

A timeline holds *salience*, which says how strongly each pitch is heard in each frame, or *chroma*, which is salience
folded into one octave at half the frame rate. It is scanned in overlapping *stretches*. An *end* is the boundary
between frames at which a match, or *path*, ends.
"""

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

# A part starts on a multiple of so many frames, so that pooling by twos or threes does not depend on its neighbours.
_GRID = 6
# The usual number of frames in a stretch. A stretch of chroma is longer than a batch of audio is planned to be.
_CHROMA_STRETCH_FRAMES = 42_000 * _GRID
_FULL_STRETCH_FRAMES = 5000 * _GRID
# Overlaps are multiples of so many frames, so that searches for other melodies have the same stretches.
_CHROMA_OVERLAP_STEP = 1000 * _GRID
_FULL_OVERLAP_STEP = 200 * _GRID


class Timeline:
    """One channel of all a batch's parts, end to end, as chroma or as the full salience.

    Part ``i`` has the frames from ``edges[i]`` to ``edges[i + 1]``. They begin and end with at least ``margin`` frames
    of silence, for a tune to overhang.
    """

    def __init__(self, batch: Batch, channel: str, chroma: bool) -> None:
        self.batch = batch
        self.channel = channel
        self.chroma = chroma
        self.band_count = bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS
        self.frame_seconds = bands.FRAME_SECONDS * (CHROMA_FRAMES if chroma else 1)
        self.margin = round(OVERHANG_SECONDS / self.frame_seconds)
        lengths = [_rounded_up(part.frames(chroma) + 2 * self.margin, _GRID) for part in batch.parts]
        self.edges = np.cumsum([0, *lengths])

    def stretches(self, overlap: int) -> Iterator["Stretch"]:
        """Cut the timeline into stretches, so that any ``overlap`` frames lie whole in one of them."""
        overlap = _rounded_up(overlap, _CHROMA_OVERLAP_STEP if self.chroma else _FULL_OVERLAP_STEP)
        usual_frames = _CHROMA_STRETCH_FRAMES if self.chroma else _FULL_STRETCH_FRAMES
        for first, last in windows(int(self.edges[-1]), max(usual_frames, 4 * overlap), overlap):
            yield Stretch(self, first, last, overlap)

    def salience(self, first: int, last: int) -> NDArray:
        """Read those frames from the parts that have them, as ``[last - first, bands]``."""
        first_part = np.searchsorted(self.edges, first, "right") - 1
        end_part = np.searchsorted(self.edges, last)
        pieces = []
        for part in range(first_part, end_part):
            origin = self.edges.item(part) + self.margin
            low = max(first, self.edges.item(part))
            high = min(last, self.edges.item(part + 1))
            pieces.append(self.batch.parts[part].channel(self.channel, low - origin, high - origin, self.chroma))
        return np.concatenate(pieces)

    def locate(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """Convert the frames of the timeline at which paths end to places in the parts.

        Returns:
            The position of each one's part in the batch, and the seconds from that part's start. Both are shaped as
            ``ends``.
        """
        edges = upload(self.edges, ends.device)
        parts = torch.searchsorted(edges, ends) - 1
        frames_in_part = ends - edges[parts] - self.margin
        return parts, frames_in_part.double() * self.frame_seconds


@dataclass
class Stretch:
    """The frames of a timeline from ``first`` to ``last``, on the batch's device. Its times count from ``first``."""

    timeline: Timeline
    first: int
    last: int
    overlap: int  # the frames that it shares with each neighbour

    @cached_property
    def edges(self) -> NDArray:
        """The frames at which parts meet, with the stretch's own two ends."""
        return np.unique(self.timeline.edges.clip(self.first, self.last)) - self.first

    def own(self, reach: int) -> range:
        """Return the range of ends that this stretch reports, so that no end in an overlap is reported twice.

        An end needs ``reach`` frames after it to be judged, so those nearer to the stretch's end are left to the next.
        """
        earliest = self.overlap - reach + 1 if self.first else 0
        latest = self.last - self.first
        if self.last < self.timeline.edges[-1]:
            latest -= reach
        return range(earliest, latest + 1)

    @cached_property
    def sums(self) -> Tensor:
        """The running sums of the salience, ``[bands, frames + 1]``. A note's total is the difference of two."""
        return self._derived("sums", self._make_sums)

    def coarse_sums(self, pooled: int) -> Tensor:
        """Return the running sums that the prefilter scans: a row a semitone, with ``pooled`` frames made one."""
        return self._derived(pooled, lambda: coarse_sums(self.sums, pooled))

    @property
    def _key(self) -> Hashable:
        return self.timeline.channel, self.timeline.chroma, self.first, self.last

    def _make_sums(self) -> Tensor:
        batch = self.timeline.batch
        byte_count = (self.last - self.first) * self.timeline.band_count
        salience = batch.fetch(self._key, byte_count, partial(self.timeline.salience, self.first, self.last))
        return running_sums(salience, batch.options.compiled)

    def _derived(self, name: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """Call ``make``, and cache its result under ``name`` for later searches if this is chroma on the CPU.

        A GPU computes it again in no time, and has less room.
        """
        batch = self.timeline.batch
        if self.timeline.chroma and batch.options.device.type == "cpu":
            return batch.remember((self._key, name), make)
        return make()


def _rounded_up(frames: int, step: int) -> int:
    return math.ceil(frames / step) * step
