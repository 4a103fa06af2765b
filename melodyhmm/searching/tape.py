"""Lay one feature of a batch's parts end to end on its device, so that many windows can be gathered from it at once.

That layout is a *tape*. A *part* is a recording or a track, and a *row* is one time step of the feature. The rows are
cut into *pages* of equal length. An open collection keeps all the pages on the device if they fit. Otherwise only those
that the windows touch are uploaded.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.bands import BANDS_PER_SEMITONE, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHROMA_FRAMES, LEAD
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.stages import Batch

_PAGE_ROWS = 256  # five seconds of salience, which is about what one window reads
_PAGES_AT_ONCE = 256  # pages in one upload, which bounds the CPU memory that they pass through


def is_packed(part: Part) -> bool:
    """Check whether a part stores two channels of salience, the lead's and all voices', in the halves of each byte."""
    return isinstance(part, AudioPart) and part.store.has("views")


class StoredFeature(NamedTuple):
    """How a part stores one of its features, as an array with time as its first axis."""

    name: str  # the array's key in the part's store; "views" is the salience
    row_shape: tuple[int, ...]
    silence: np.generic  # the value outside the part, whose type is that of the array
    frames_per_row: int = 1

    def row_count(self, part: Part) -> int:
        """Count the rows that a part has of this feature, rounding a last partial row up."""
        return -(-part.frames() // self.frames_per_row)

    def rows(self, part: Part, first: int, last: int) -> NDArray:
        """Read the rows from ``first`` up to ``last`` or the part's end, without a copy where that is possible."""
        last = max(first, min(last, self.row_count(part)))
        if self.name == "views" and not is_packed(part):
            return part.channel(LEAD, first, last)
        return cast(AudioPart, part).store.peek(self.name, first, last)


SALIENCE = StoredFeature("views", (WIDE_BANDS,), np.uint8(0))
ONSETS = StoredFeature("onsets", (WIDE_BANDS // BANDS_PER_SEMITONE,), np.uint8(0), CHROMA_FRAMES)
PITCH_CURVE = StoredFeature("pitch", (), np.float32(np.nan))


class Tape(NamedTuple):
    """Some or all pages of one feature of a batch's parts, on its device.

    Pages are numbered through all the parts, and each part begins a new one.
    """

    rows: Tensor  # a page of silence, and then the rows of each page that was loaded
    places: Tensor  # [pages]: where each lies in `rows`, counted in pages; 0 if it was not loaded
    first_pages: Tensor  # [parts]: the number of each one's first page
    lengths: Tensor  # [parts], in rows

    @classmethod
    def of(cls, batch: Batch, feature: StoredFeature, needed: Callable[[], NDArray]) -> "Tape":
        """Load a feature of the batch's parts, or at least what some windows need of it.

        Args:
            batch: has the parts and the device.
            feature: what to load.
            needed: gives the windows' parts, first frames and last frames, as ``[3, windows]``. Asking for them stalls
                a GPU, so it is called only if the whole feature cannot be kept.
        """
        lengths = np.array([feature.row_count(part) for part in batch.parts])
        page_edges = np.r_[0, np.cumsum(lengths // _PAGE_ROWS + 1)]
        pager = _Pager(batch, feature, lengths, page_edges)
        whole = batch.remember((feature.name, batch.options.device), pager.load_all_if_they_fit)
        return whole or pager.load(pager.touched_by(needed()))

    def windows(self, parts: Tensor, firsts: Tensor, lasts: Tensor, size: int) -> Tensor:
        """Gather a window of ``size`` rows from each of several places on the tape.

        Args:
            parts: ``[windows]``, the position in the batch of each window's part.
            firsts: ``[windows]``, the row of that part at which each window begins. It may be negative.
            lasts: ``[windows]``, the row of that part from which the window is silent. It is silent outside its part
                too.
            size: the number of rows in every window.

        Returns:
            ``[windows, size, *row_shape]``.
        """
        times = firsts[:, None] + torch.arange(size, device=firsts.device)
        ends = lasts.minimum(self.lengths[parts])
        inside = (times >= 0) & (times < ends[:, None])
        # A time that is not inside reads the first row of the silent page.
        times = times * inside
        places = self.places[self.first_pages[parts, None] + times // _PAGE_ROWS] * inside
        return self.rows[places * _PAGE_ROWS + times % _PAGE_ROWS]


class _Pager(NamedTuple):
    """Chooses pages of one feature of a batch's parts, and loads them as a tape."""

    batch: Batch
    feature: StoredFeature
    lengths: NDArray  # [parts], in rows
    page_edges: NDArray  # [parts + 1]: the number of each part's first page, and then the count of all pages

    def load_all_if_they_fit(self) -> Tape | None:
        """Load every page, or return ``None`` if the device has no room to keep them all."""
        page_count = self.page_edges[-1]
        row_bytes = math.prod(self.feature.row_shape) * self.feature.silence.nbytes
        if page_count * _PAGE_ROWS * row_bytes >= self.batch.keeper.room(self.batch.options.device):
            return None
        return self.load(np.ones(page_count, bool))

    def touched_by(self, windows: NDArray) -> NDArray:
        """Return a ``[pages]`` mask of the pages that any window touches.

        ``windows`` is ``[3, windows]``: each one's part, first frame and last frame.
        """
        parts = windows[0]
        rows = (windows[1:] // self.feature.frames_per_row).clip(0, self.lengths[parts])
        first_pages, last_pages = self.page_edges[parts] + rows // _PAGE_ROWS
        # Add 1 where a window begins and -1 after it ends. The running sum then counts the windows on each page.
        changes = np.zeros(self.page_edges[-1] + 1, int)
        np.add.at(changes, first_pages, 1)
        np.add.at(changes, last_pages + 1, -1)
        return changes.cumsum()[:-1] > 0

    def load(self, wanted: NDArray) -> Tape:
        """Make a tape of the pages that the mask ``wanted`` marks."""
        to_device = partial(upload, device=self.batch.options.device)
        page_numbers = np.flatnonzero(wanted)
        row_shape = self.feature.row_shape

        silent_row = to_device(np.full((1, 1, *row_shape), self.feature.silence))
        pages = silent_row.repeat(len(page_numbers) + 1, _PAGE_ROWS, *(1 for _ in row_shape))
        for first in range(0, len(page_numbers), _PAGES_AT_ONCE):
            some = page_numbers[first : first + _PAGES_AT_ONCE]
            pages[first + 1 : first + 1 + len(some)] = to_device(self._read(some))

        places = np.cumsum(wanted) * wanted
        return Tape(pages.flatten(0, 1), to_device(places), to_device(self.page_edges[:-1]), to_device(self.lengths))

    def _read(self, page_numbers: NDArray) -> NDArray:
        """Read those pages from their parts, as ``[pages, _PAGE_ROWS, ...]``. Silence fills up a part's last page."""
        parts = self.page_edges.searchsorted(page_numbers, "right") - 1
        first_rows = (page_numbers - self.page_edges[parts]) * _PAGE_ROWS
        pages = np.full((len(page_numbers), _PAGE_ROWS, *self.feature.row_shape), self.feature.silence)
        for page, part, first in zip(pages, parts.tolist(), first_rows.tolist(), strict=True):
            rows = self.feature.rows(self.batch.parts[part], first, first + _PAGE_ROWS)
            page[: len(rows)] = rows
        return pages
