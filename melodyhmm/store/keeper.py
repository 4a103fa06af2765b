"""Keeping what a stage derives from some recordings, for later searches of the same ones."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch

from melodyhmm.features.analyser import Features
from melodyhmm.store.derived import stored_runs
from melodyhmm.store.memo import Memo
from melodyhmm.store.shelves import Shelf


@dataclass(frozen=True)
class Keeper:
    """By default, it keeps nothing."""

    memo: Memo = field(default_factory=Memo)
    whose: Hashable = None
    shelf: Shelf | None = None

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The arrays that ``make()`` gives. An open collection keeps them, if there is ``room`` where they lie."""
        return self.memo.get((self.whose, key), make)

    def room(self, device: torch.device) -> int:
        """In bytes."""
        return self.memo.room(device)

    def runs(self, notes: int, make: Callable[[], Features]) -> Features:
        """These the index keeps too."""
        if (shelf := self.shelf) is None:
            return make()
        return self.remember("runs", lambda: stored_runs(shelf.first.maker.index, shelf.digests, notes, make))
