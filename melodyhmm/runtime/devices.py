"""Choosing a torch device and its kernels, and fitting work into its memory."""

import importlib.util
import logging
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

import torch

from melodyhmm.errors import InputError, printable, suggestion

Item = TypeVar("Item")
Result = TypeVar("Result")
CPU = torch.device("cpu")
_CUDA = re.compile(r"cuda(?::(\d+))?")
_worker = threading.local()
_SHARE_OF_FREE_MEMORY, _SHARE_ON_A_RETRY = 0.5, 1 / 8  # for all of a device's workers together
_GPU_FAILURE = re.compile(r"cuda|cublas|cudnn|cufft|triton|out of memory", re.IGNORECASE)
_faults: dict[tuple["Trial", torch.device], str | None] = {}
_warned: set[str] = set()
_defaults: list[torch.dtype] = []  # the caller's, once for each block that is open
_trials_lock, _defaults_lock = threading.RLock(), threading.Lock()
logger = logging.getLogger(__name__)


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto``, ``cpu``, ``cuda`` or ``cuda:N`` as a device that exists."""
    name = str(name)
    if name == "cpu":
        return CPU
    if name == "auto":
        return torch.device("cuda", 0) if torch.cuda.is_available() else CPU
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

    @property
    def gpu_count(self) -> int:
        """How many of this machine's it uses."""
        return 0 if resolve_device(self.name).type == "cpu" else 1 if ":" in self.name else torch.cuda.device_count()

    def here(self, gpu: int | None = None) -> torch.device:
        """Work whose features lie on one ``gpu`` goes there, and any other to the worker's own."""
        device = resolve_device(self.name)
        if device.type == "cuda" and ":" not in self.name:
            return torch.device("cuda", (getattr(_worker, "seat", 0) if gpu is None else gpu) % self.gpu_count)
        return device

    def run(self, work: Callable[[torch.device, Item], Result], task: Item, gpu: int | None = None) -> Result:
        return patiently(work, self.here(gpu), task)


def take_seat(seat: int, workers: int) -> None:
    """Say which of its machine's ``workers`` this thread is, from 0."""
    _worker.seat, _worker.peers = seat, workers


def patiently(work: Callable[[torch.device, Item], Result], device: torch.device, task: Item) -> Result:
    """If a GPU fails, as when it runs out of memory, try again in smaller batches, and then on the CPU."""
    for share in (1.0, _SHARE_ON_A_RETRY) if device.type == "cuda" else ():
        _worker.share = share
        try:
            return work(device, task)
        except RuntimeError as error:
            if not isinstance(error, torch.OutOfMemoryError) and not _GPU_FAILURE.search(str(error)):
                raise
            reason = _summary(error)
        finally:
            _worker.share = 1.0
        with suppress(RuntimeError):  # by now the failed attempt's tensors are free
            torch.cuda.empty_cache()
    if device.type == "cuda":
        warn_once("the GPU failed, so that work goes on on the CPU", reason)
    return work(CPU if device.type == "cuda" else device, task)


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {printable(str(error).strip().partition(chr(10))[0][:200])}"


def warn_once(what: str, reason: str) -> None:
    if what not in _warned:
        _warned.add(what)
        logger.warning("%s (%s)", what, reason)


@contextmanager
def in_float32() -> Iterator[None]:
    """The music models are built in torch's default type, and their kernels and weights need it to be float32."""
    with _defaults_lock:
        _defaults.append(_defaults[0] if _defaults else torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        with _defaults_lock:
            callers = _defaults.pop()
            if not _defaults:
                torch.set_default_dtype(callers)


class Backend(Enum):
    """What runs a recursion: its torch definition, or a kernel."""

    TORCH = auto()
    NUMBA = auto()
    TRITON = auto()


@dataclass(frozen=True)
class Trial:
    """A case of a recursion: ``run(device, compiled, size)`` gives arrays or tensors. Size 1 is the smallest."""

    name: str
    run: Callable[[torch.device, bool, int], Sequence[Any]]
    has_triton_kernel: bool = True  # without one, a GPU runs the definition

    def fault(self, device: torch.device, size: int = 1) -> str | None:
        """What is wrong with the kernel on that device, if anything, against the definition on the CPU."""
        try:
            found, expected = (self.run(*way, size) for way in ((device, True), (CPU, False)))
            for table_found, right in zip(found, expected, strict=True):
                pair = [torch.as_tensor(table).cpu().double() for table in (table_found, right)]
                if pair[0].shape != pair[1].shape or not torch.allclose(pair[0], pair[1], 1e-4, 1e-3):
                    return "its results differ from the definition's"
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton compiles a driver and each kernel at run time, which fails in many ways
            return _summary(error)
        return _faults.get((self, device))

    @contextmanager
    def guarding(self, device: torch.device, backend: Backend = Backend.TRITON) -> Iterator[None]:
        """Swallow any error of a Triton kernel, so that the caller goes on to the definition, now and from now on.

        Triton compiles again for other sizes and types, so a kernel can fail after it has passed its trial.
        """
        try:
            yield
        except Exception as error:
            if backend is not Backend.TRITON or isinstance(error, torch.OutOfMemoryError):
                raise
            self._give_up(device, _summary(error))

    def _give_up(self, device: torch.device, fault: str) -> None:
        _faults[self, device] = fault
        warn_once(f"the {self.name} kernel cannot be used on {device}, so slower torch code is", fault)

    def triton_fault(self, device: torch.device) -> str | None:
        """As ``fault``, found once for each device."""
        with _trials_lock:
            if (self, device) not in _faults:
                _faults[self, device] = None  # so that the trial itself gets the kernel
                try:
                    fault = self.fault(device)
                except BaseException:
                    del _faults[self, device]
                    raise
                if fault:
                    self._give_up(device, fault)
            return _faults[self, device]


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def runs_kernels(device: torch.device, compiled: bool = True) -> bool:
    """Whether numba's kernels do the work there."""
    return compiled and device.type == "cpu"


def backend_for(device: torch.device, compiled: bool = True, trial: Trial | None = None) -> Backend:
    """A Triton kernel is used only once it has passed its ``trial``."""
    if runs_kernels(device, compiled):
        return Backend.NUMBA
    if compiled and device.type == "cuda" and has_triton() and not (trial and trial.triton_fault(device)):
        return Backend.TRITON
    return Backend.TORCH


def how_many_fit(device: torch.device, bytes_each: int, cpu_bytes: int = 64 << 20) -> int:
    """A batch size, at least 1: by this worker's share of a GPU's free memory, and by a fixed budget on the CPU."""
    budget = float(cpu_bytes)
    if device.type == "cuda":
        sharers = max(2, -(-getattr(_worker, "peers", 1) // max(1, torch.cuda.device_count())))
        budget = torch.cuda.mem_get_info(device)[0] * _SHARE_OF_FREE_MEMORY / sharers * getattr(_worker, "share", 1.0)
    return max(1, int(budget // max(1, bytes_each)))


def slices(rows: int, device: torch.device, bytes_each: int) -> Iterator[slice]:
    """Runs of ``how_many_fit`` rows."""
    size = how_many_fit(device, bytes_each)
    return (slice(at, min(at + size, rows)) for at in range(0, rows, size))


class DeviceFull(InputError, torch.OutOfMemoryError):
    """Not even one item fits."""


def in_batches(work: Callable[[Sequence[Item]], Result], items: Sequence[Item], size: int) -> Iterator[Result]:
    """Yield ``work`` on each batch of ``items``, halving the batches whenever the device runs out of memory."""
    done = 0
    while done < len(items):
        batch = items[done : done + size]
        try:
            result = work(batch)
        except torch.OutOfMemoryError:
            if len(batch) == 1:
                raise DeviceFull("device: out of memory even for one item. Try device=cpu") from None
            size = len(batch) // 2
            continue
        done += len(batch)
        yield result
