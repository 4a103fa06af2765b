"""Caching the arrays that a stage of a search derives from some recordings, for later searches of the same ones.

The recordings come as a *shelf*: a fixed set of them, all audio or all notes, that is searched as a unit.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from melodyhmm.features.analyser import Features
from melodyhmm.store.derived import stored_runs
from melodyhmm.store.memo import Memo
from melodyhmm.store.shelves import Shelf


@dataclass(frozen=True)
class Keeper:
    """A cache for the arrays that are derived from one shelf of recordings. With no arguments, it keeps nothing.

    Attributes:
        memo: The open collection's cache in memory, which the keepers of all its shelves share.
        whose: A key for this shelf, which keeps its arrays apart from other shelves' in the ``memo``.
        shelf: The recordings.
    """

    memo: Memo = field(default_factory=Memo)
    whose: Hashable = None
    shelf: Shelf | None = None

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return the arrays cached under ``key``, or else call ``make()``, and cache its result if it fits."""
        return self.memo.get((self.whose, key), make)

    def room(self, device: torch.device) -> int:
        """Return the number of bytes that can still be kept on ``device``."""
        return self.memo.room(device)

    def runs(self, notes: int, make: Callable[[], Features]) -> Features:
        """Return the shelf's tables of runs, which say where each pattern of four consecutive notes occurs in it.

        These tables are cached on disk, in the index, as well as in memory, so that later processes have them too.

        Args:
            notes: The number of notes on the shelf, which is part of the tables' key on disk.
            make: Builds the tables, if neither cache has them.
        """
        if self.shelf is None:
            return make()
        return self.remember("runs", partial(_runs_from_index, self.shelf, notes, make))


def _runs_from_index(shelf: Shelf, notes: int, make: Callable[[], Features]) -> Features:
    """Read a shelf's tables of runs from its index, or make them and put them there."""
    return stored_runs(shelf.first.maker.index, shelf.digests, notes, make)
