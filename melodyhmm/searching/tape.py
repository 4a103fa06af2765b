"""One feature of a batch's parts on its device, from which many windows are gathered at once.

An open collection keeps all of it there if it fits. Otherwise only the pages that the windows touch are uploaded.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.bands import BANDS_PER_SEMITONE, WIDE_BANDS
from melodyhmm.features.parts import AudioPart, Part
from melodyhmm.features.salience import CHROMA_FRAMES, LEAD
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching.stages import Batch

_PAGE_ROWS, _PAGES_AT_ONCE = 256, 256


def is_packed(part: Part) -> bool:
    """Whether it has both channels, in the halves of a byte."""
    return isinstance(part, AudioPart) and part.store.has("views")


class Layer(NamedTuple):
    name: str  # in a part's store
    shape: tuple[int, ...]  # of a row
    silence: np.generic
    pooled: int = 1  # frames in a row

    def rows(self, part: Part, first: int, last: int) -> NDArray:
        """Without a copy, if it can. They stop at the part's end."""
        last = max(first, min(last, -(-part.frames() // self.pooled)))
        if self.name == "views" and not is_packed(part):
            return part.channel(LEAD, first, last)
        return cast(AudioPart, part).store.peek(self.name, first, last)


SALIENCE = Layer("views", (WIDE_BANDS,), np.uint8(0))
ONSETS = Layer("onsets", (WIDE_BANDS // BANDS_PER_SEMITONE,), np.uint8(0), CHROMA_FRAMES)
PITCH_CURVE = Layer("pitch", (), np.float32(np.nan))


class Tape(NamedTuple):
    rows: Tensor  # page after page; the first is silent
    pages: Tensor  # where each page of each part lies
    first_pages: Tensor  # [parts], positions in `pages`
    lengths: Tensor  # [parts], in rows

    @classmethod
    def of(cls, batch: Batch, layer: Layer, needed: Callable[[], NDArray]) -> "Tape":
        """``needed()`` gives rows of the windows' parts, first frames and last frames."""
        device, lengths = batch.options.device, np.array([-(-part.frames() // layer.pooled) for part in batch.parts])
        edges = np.r_[0, np.cumsum(lengths // _PAGE_ROWS + 1)]

        def load(wanted: NDArray) -> Tape:
            tables = (np.cumsum(wanted) * wanted, edges[:-1], lengths)
            return cls(
                _pages(batch, layer, edges, np.flatnonzero(wanted)), *(upload(table, device) for table in tables)
            )

        size = edges[-1] * _PAGE_ROWS * math.prod(layer.shape) * layer.silence.nbytes
        whole = batch.remember(
            (layer.name, device), lambda: load(np.ones(edges[-1], bool)) if size < batch.keeper.room(device) else None
        )
        if whole:
            return whole
        (parts, *spans), marks = needed(), np.zeros(edges[-1] + 1, int)
        firsts, lasts = edges[parts] + (np.array(spans) // layer.pooled).clip(0, lengths[parts]) // _PAGE_ROWS
        np.add.at(marks, firsts, 1)
        np.add.at(marks, lasts + 1, -1)
        return load(marks.cumsum()[:-1] > 0)

    def windows(self, parts: Tensor, firsts: Tensor, lasts: Tensor, size: int) -> Tensor:
        """``[windows, size, ...]``, silent outside their parts and from their ``lasts`` on."""
        times = firsts[:, None] + torch.arange(size, device=firsts.device)
        inside = (times >= 0) & (times < lasts.minimum(self.lengths[parts])[:, None])
        times = times * inside
        pages = self.pages[self.first_pages[parts, None] + times // _PAGE_ROWS] * inside
        return self.rows[pages * _PAGE_ROWS + times % _PAGE_ROWS]


def _pages(batch: Batch, layer: Layer, edges: NDArray, numbers: NDArray) -> Tensor:
    """A silent page, and then those. A few at a time pass through the CPU's memory."""
    device, parts = batch.options.device, edges.searchsorted(numbers, "right") - 1
    silent: Any = upload(np.full((1, 1, *layer.shape), layer.silence), device)
    pages = silent.repeat(len(numbers) + 1, _PAGE_ROWS, *(1 for _ in layer.shape))
    sources = list(zip(parts.tolist(), ((numbers - edges[parts]) * _PAGE_ROWS).tolist(), strict=True))
    for at in range(0, len(sources), _PAGES_AT_ONCE):
        chunk = sources[at : at + _PAGES_AT_ONCE]
        gathered = np.full((len(chunk), _PAGE_ROWS, *layer.shape), layer.silence)
        for page, (part, first) in zip(gathered, chunk, strict=True):
            rows = layer.rows(batch.parts[part], first, first + _PAGE_ROWS)
            page[: len(rows)] = rows
        pages[at + 1 : at + 1 + len(chunk)] = upload(gathered, device)
    return pages.flatten(0, 1)
