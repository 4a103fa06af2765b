"""What an open collection keeps in memory between searches."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch

from melodyhmm.runtime.devices import CPU

_SHARE_OF_A_GPU = 0.6  # of its free memory; the rest is for the work


class Memo:
    """Arrays by key, up to ``budget`` bytes and a share of each GPU.

    Each search reads all of them in turn, so the first to come stay.
    """

    def __init__(self, budget: int = 0) -> None:
        self.budget, self._kept, self._lock = budget, dict[Hashable, Any](), threading.Lock()
        self._bytes, self._gpu_budgets = Counter[torch.device](), dict[torch.device, int]()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process keeps nothing."""
        return Memo, ()

    def room(self, device: torch.device) -> int:
        if device == CPU or not self.budget:
            return self.budget - self._bytes[device]
        if device not in self._gpu_budgets:
            self._gpu_budgets[device] = int(_SHARE_OF_A_GPU * torch.cuda.mem_get_info(device)[0])
        return self._gpu_budgets[device] - self._bytes[device]

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """``make`` gives arrays or tensors on one device, perhaps in tuples or dicts, or ``None``, never kept."""
        if (kept := self._kept.get(key)) is not None:
            return kept
        if (made := make()) is not None:
            arrays = list(_arrays(made))
            size, device = sum(max(1, array.nbytes) for array in arrays), _device(arrays)
            with self._lock:
                if key not in self._kept and size <= self.room(device):
                    self._kept[key] = made
                    self._bytes[device] += size
        return made

    def clear(self) -> None:
        with self._lock:
            self._kept, self._bytes = {}, Counter()


def _arrays(made: Any) -> Iterator[Any]:
    if isinstance(made, tuple | dict):
        for member in made.values() if isinstance(made, dict) else made:
            yield from _arrays(member)
    else:
        yield made


def _device(arrays: list[Any]) -> torch.device:
    return next((array.device for array in arrays if isinstance(array, torch.Tensor)), CPU)
