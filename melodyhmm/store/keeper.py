"""Keeping what a stage derives from some recordings, for later searches of the same ones."""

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
    """Keeps the arrays that stages derive from one shelf of recordings. With no arguments, it keeps nothing.

    Attributes:
        memo: The memory of the open collection, which the keepers of all its shelves share.
        whose: Tells this shelf's arrays from those of the others in the ``memo``.
        shelf: The recordings.
    """

    memo: Memo = field(default_factory=Memo)
    whose: Hashable = None
    shelf: Shelf | None = None

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Give the arrays kept under ``key``, or else those of ``make()``, which are kept if there is ``room``."""
        return self.memo.get((self.whose, key), make)

    def room(self, device: torch.device) -> int:
        """Give the number of bytes that can still be kept on ``device``."""
        return self.memo.room(device)

    def runs(self, notes: int, make: Callable[[], Features]) -> Features:
        """Give the tables of runs that ``make()`` builds from the shelf's notes, of which there are ``notes``.

        These tables are kept in the index as well as in memory, so that later processes have them too.
        """
        if self.shelf is None:
            return make()
        return self.remember("runs", partial(_runs_from_index, self.shelf, notes, make))


def _runs_from_index(shelf: Shelf, notes: int, make: Callable[[], Features]) -> Features:
    """Read a shelf's tables of runs from its index, or make them and put them there."""
    return stored_runs(shelf.first.maker.index, shelf.digests, notes, make)
