"""A cache in memory for the arrays that an open collection reuses from one search to the next."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch

from melodyhmm.runtime.devices import CPU

_SHARE_OF_A_GPU = 0.6  # the share of a GPU's free memory that the cache may fill; the rest is for the work


class Memo:
    """Keeps arrays by key, up to ``budget`` bytes on the CPU and a share of each GPU. A budget of 0 keeps nothing.

    Nothing is ever evicted. Each search reads all the arrays in turn, so a cache that dropped the oldest would never
    have the next one.
    """

    def __init__(self, budget: int = 0) -> None:
        self.budget = budget
        self._kept: dict[Hashable, Any] = {}
        self._used_bytes: Counter[torch.device] = Counter()
        self._gpu_budgets: dict[torch.device, int] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the memo as one without a budget, so that another process keeps nothing."""
        return Memo, ()

    def room(self, device: torch.device) -> int:
        """Return the bytes that can still be kept on ``device``. A GPU's budget is fixed when it is first asked for."""
        if device == CPU or not self.budget:
            return self.budget - self._used_bytes[device]
        if device not in self._gpu_budgets:
            free_bytes, _ = torch.cuda.mem_get_info(device)
            self._gpu_budgets[device] = int(_SHARE_OF_A_GPU * free_bytes)
        return self._gpu_budgets[device] - self._used_bytes[device]

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what is kept under ``key``, or else the result of ``make()``, which is kept if there is room.

        ``make`` gives arrays, or tensors on one device, perhaps in tuples or dicts. It may also give ``None``, which
        is never kept.
        """
        kept = self._kept.get(key)
        if kept is not None:
            return kept
        made = make()
        if made is not None:
            self._keep_if_it_fits(key, made)
        return made

    def _keep_if_it_fits(self, key: Hashable, made: Any) -> None:
        """Keep a value and count its bytes, unless its device has no room or another thread came first."""
        arrays = list(_arrays_in(made))
        size = sum(max(1, array.nbytes) for array in arrays)  # so that a budget of 0 refuses empty arrays too
        device = _device_of(arrays)
        with self._lock:
            if key not in self._kept and size <= self.room(device):
                self._kept[key] = made
                self._used_bytes[device] += size

    def clear(self) -> None:
        """Forget everything that is kept."""
        with self._lock:
            self._kept = {}
            self._used_bytes = Counter()


def _arrays_in(value: Any) -> Iterator[Any]:
    """Yield the arrays and tensors in a nest of tuples and dicts."""
    if isinstance(value, dict):
        value = tuple(value.values())
    if isinstance(value, tuple):
        for member in value:
            yield from _arrays_in(member)
    else:
        yield value


def _device_of(arrays: list[Any]) -> torch.device:
    """Return the device of the first tensor, or the CPU if there are only NumPy arrays."""
    for array in arrays:
        if isinstance(array, torch.Tensor):
            return array.device
    return CPU
