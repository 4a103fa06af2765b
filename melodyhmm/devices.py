"""Choosing a torch device and its kernels, and fitting work into its memory."""

import importlib.util
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

import torch

from melodyhmm.errors import InputError, suggestion

Item = TypeVar("Item")
Result = TypeVar("Result")
CPU = torch.device("cpu")
_CUDA = re.compile(r"cuda(?::(\d+))?")
_worker = threading.local()
_SHARE_OF_FREE_MEMORY = 0.25  # several workers share the device


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto``, ``cpu``, ``cuda`` or ``cuda:N`` as a device that exists."""
    name = str(name)
    if name == "cpu":
        return CPU
    if name == "auto":
        return torch.device("cuda") if torch.cuda.is_available() else CPU
    if not (match := _CUDA.fullmatch(name)):
        raise InputError(f"device: {name!r} is not a device{suggestion(name, ('auto', 'cpu', 'cuda', 'cuda:N'))}")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(match[1] or 0) >= count:
        raise InputError(f"device: {name} is not there; torch finds {count or 'no'} CUDA device(s). Try device=cpu")
    return torch.device("cuda", int(match[1] or 0))


@dataclass(frozen=True)
class Placement:
    """A value of ``device=`` that each worker resolves for itself. A machine's workers share out its GPUs."""

    name: str

    @property
    def is_cuda(self) -> bool:
        return _CUDA.fullmatch(self.name) is not None

    def here(self) -> torch.device:
        device = resolve_device(self.name)
        if device.type == "cuda" and ":" not in self.name:
            return torch.device("cuda", getattr(_worker, "seat", 0) % torch.cuda.device_count())
        return device

    def run(self, work: Callable[[torch.device, Item], Result], task: Item) -> Result:
        return work(self.here(), task)


def take_seat(seat: int) -> None:
    """Say which of its machine's workers this thread is, from 0."""
    _worker.seat = seat


class Backend(Enum):
    """What runs a recursion: its torch definition, or a kernel."""

    TORCH = auto()
    NUMBA = auto()
    TRITON = auto()


def backend_for(device: torch.device, compiled: bool = True) -> Backend:
    if compiled and device.type == "cpu":
        return Backend.NUMBA
    if compiled and device.type == "cuda" and importlib.util.find_spec("triton"):
        return Backend.TRITON
    return Backend.TORCH


def how_many_fit(device: torch.device, bytes_each: int, cpu_bytes: int = 64 << 20) -> int:
    """A batch size, at least 1: by free memory on a GPU, and by a fixed budget on the CPU."""
    budget = torch.cuda.mem_get_info(device)[0] * _SHARE_OF_FREE_MEMORY if device.type == "cuda" else cpu_bytes
    return max(1, int(budget // max(1, bytes_each)))


def in_batches(work: Callable[[Sequence[Item]], Result], items: Sequence[Item], size: int) -> Iterator[Result]:
    """Yield ``work`` on each batch of ``items``, halving the batches whenever the device runs out of memory."""
    done = 0
    while done < len(items):
        batch = items[done : done + size]
        try:
            result = work(batch)
        except torch.OutOfMemoryError:
            if len(batch) == 1:
                raise InputError("device: out of memory even for one item. Try device=cpu") from None
            size = len(batch) // 2
            continue
        done += len(batch)
        yield result
