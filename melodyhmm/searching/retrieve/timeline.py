"""Parts laid end to end, so that one call of a kernel scans many short files."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.tempo import OVERHANG_SECONDS
from melodyhmm.features import bands
from melodyhmm.features.parts import Part
from melodyhmm.features.salience import CHROMA_FRAMES

GRID = (
    6  # frames; a part starts on a multiple, so that pooling them by twos or threes does not depend on its neighbours
)


class Timeline:
    """Part ``i`` has the frames from ``edges[i]`` to ``edges[i + 1]``, with silence for a tune to overhang."""

    def __init__(self, parts: Sequence[Part], channel: str, chroma: bool) -> None:
        self.parts, self.channel, self.chroma = parts, channel, chroma
        self.frame_seconds = bands.FRAME_SECONDS * (CHROMA_FRAMES if chroma else 1)
        self.margin = round(OVERHANG_SECONDS / self.frame_seconds)
        self.edges = np.cumsum([0, *(-(-(part.frames(chroma) + 2 * self.margin) // GRID) * GRID for part in parts)])
        self.frames, self.rows = int(self.edges[-1]), bands.BANDS_PER_OCTAVE if chroma else bands.WIDE_BANDS

    def salience(self, first: int, last: int) -> NDArray:
        """``[last - first, rows]``."""
        pieces = []
        for index in range(np.searchsorted(self.edges, first, "right") - 1, np.searchsorted(self.edges, last)):
            origin = int(self.edges[index]) + self.margin
            low, high = max(first, int(self.edges[index])), min(last, int(self.edges[index + 1]))
            pieces.append(self.parts[index].channel(self.channel, low - origin, high - origin, self.chroma))
        return np.concatenate(pieces)

    def edges_within(self, first: int, last: int) -> NDArray:
        """Counted from ``first``, and with both ends."""
        return np.unique(self.edges.clip(first, last)) - first

    def locate(self, ends: NDArray) -> tuple[NDArray, NDArray]:
        """The part in which each path ends, and the seconds there."""
        parts = np.searchsorted(self.edges, ends) - 1
        return parts, (ends - self.edges[parts] - self.margin) * self.frame_seconds
