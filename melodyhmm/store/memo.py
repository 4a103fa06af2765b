"""What an open collection keeps in memory between searches."""

import threading
from collections.abc import Callable, Hashable
from typing import Any


class Memo:
    """Arrays by key, up to ``budget`` bytes. Each search reads all of them in turn, so the first to come stay."""

    def __init__(self, budget: int = 0) -> None:
        self.budget, self._kept, self._bytes, self._lock = budget, dict[Hashable, Any](), 0, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process keeps nothing."""
        return Memo, ()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """``make`` gives an array, or tuples of arrays."""
        if (kept := self._kept.get(key)) is not None:
            return kept
        made = make()
        with self._lock:
            if key not in self._kept and self._bytes + (size := _size(made)) <= self.budget:
                self._kept[key], self._bytes = made, self._bytes + size
        return made

    def clear(self) -> None:
        with self._lock:
            self._kept, self._bytes = {}, 0


def _size(arrays: Any) -> int:
    return sum(map(_size, arrays)) if isinstance(arrays, tuple) else max(1, arrays.nbytes)
