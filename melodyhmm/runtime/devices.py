"""Choosing a torch device and its kernels, and fitting work into its memory.

Each recursion (a dynamic program, such as Viterbi) has a *definition* in plain torch, which runs anywhere. It may also
have faster *kernels*: numba's on the CPU, and Triton's on a GPU. A Triton kernel can first be put to a *trial*, in
which it must agree with the definition on a small case.

Each worker thread has a *seat*, which is its number among its machine's workers, and which decides the GPU that it
uses.
"""

import importlib.util
import logging
import math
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

_CUDA_NAME = re.compile(r"cuda(?::(\d+))?")
_GPU_FAILURE = re.compile(r"cuda|cublas|cudnn|cufft|triton|out of memory", re.IGNORECASE)
_SHARE_OF_FREE_MEMORY = 0.5  # the batches of all of a GPU's workers together may fill this much of its free memory
_SHARE_ON_A_RETRY = 1 / 8  # after the GPU has failed, a worker's budget of memory shrinks to this share
_LONGEST_SUMMARY = 200  # characters of an error's message that a warning quotes

# A worker's thread may have a `seat`, a number of `peers` and a `share` of its budget: see `take_seat` and `patiently`.
_worker = threading.local()
_warned: set[str] = set()
# What is wrong with each Triton kernel that has been tried on a device, or `None` if the kernel works there.
_faults: dict[tuple["Trial", torch.device], str | None] = {}
_trials_lock = threading.RLock()
_callers_dtypes: list[torch.dtype] = []  # the caller's default type, once for each open block of `in_float32`
_dtypes_lock = threading.Lock()
logger = logging.getLogger(__name__)


def resolve_device(name: str | torch.device) -> torch.device:
    """Turn ``auto``, ``cpu``, ``cuda`` or ``cuda:N`` into a device that exists, or raise ``InputError``."""
    name = str(name)
    if name == "cpu":
        return CPU
    if name == "auto":
        return torch.device("cuda", 0) if torch.cuda.is_available() else CPU
    match = _CUDA_NAME.fullmatch(name)
    if not match:
        raise InputError(f"device: {name!r} is not a device{suggestion(name, ('auto', 'cpu', 'cuda', 'cuda:N'))}")
    gpu = int(match[1] or 0)
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if gpu >= count:
        raise InputError(f"device: {name} is not there; torch finds {count or 'no'} CUDA device(s). Try device=cpu")
    return torch.device("cuda", gpu)


@dataclass(frozen=True)
class Placement:
    """A value of ``device=`` that each worker resolves for itself. A machine's workers share out its GPUs."""

    name: str

    @property
    def is_cuda(self) -> bool:
        """Whether the name demands a GPU, which ``auto`` does not."""
        return _CUDA_NAME.fullmatch(self.name) is not None

    @property
    def _names_one_gpu(self) -> bool:
        return ":" in self.name

    @property
    def gpu_count(self) -> int:
        """The number of this machine's GPUs that the workers use."""
        if resolve_device(self.name).type == "cpu":
            return 0
        return 1 if self._names_one_gpu else torch.cuda.device_count()

    def here(self, gpu: int | None = None) -> torch.device:
        """Return the device on which this thread should work.

        If the user named the CPU or one GPU, that is the device. Otherwise it is GPU number ``gpu``, which is for work
        whose features already lie there, or by default the one that this thread's seat selects.
        """
        device = resolve_device(self.name)
        if device.type != "cuda" or self._names_one_gpu:
            return device
        if gpu is None:
            gpu = getattr(_worker, "seat", 0)
        return torch.device("cuda", gpu % self.gpu_count)

    def run(self, work: Callable[[torch.device, Item], Result], task: Item, gpu: int | None = None) -> Result:
        """Run ``work(device, task)`` on the device that ``here`` gives, with the retries of ``patiently``."""
        return patiently(work, self.here(gpu), task)


def take_seat(seat: int, workers: int) -> None:
    """Record that this thread is number ``seat``, from 0, of its machine's ``workers``.

    The seat chooses the thread's GPU, and the number of workers sets its share of that GPU's memory.
    """
    _worker.seat = seat
    _worker.peers = workers


def patiently(work: Callable[[torch.device, Item], Result], device: torch.device, task: Item) -> Result:
    """Run ``work(device, task)``, and retry it if the GPU fails, as when it runs out of memory.

    After one failure the work is tried again, with ``how_many_fit`` allowing batches of an eighth of the size. After a
    second it runs on the CPU, with a warning. Errors that are not the GPU's are raised at once.
    """
    if device.type != "cuda":
        return work(device, task)
    for share in (1.0, _SHARE_ON_A_RETRY):
        _worker.share = share
        try:
            return work(device, task)
        except RuntimeError as error:
            if not _is_gpu_failure(error):
                raise
            reason = _summary(error)
        finally:
            _worker.share = 1.0
        with suppress(RuntimeError):  # outside the handler, the failed attempt's tensors are free
            torch.cuda.empty_cache()
    _warn_once("the GPU failed, so that work goes on on the CPU", reason)
    return work(CPU, task)


def _is_gpu_failure(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or _GPU_FAILURE.search(str(error)) is not None


def _summary(error: Exception) -> str:
    """Describe an error by its type and the start of its first line."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {printable(first_line[:_LONGEST_SUMMARY])}"


def _warn_once(warning: str, reason: str) -> None:
    """Log a warning, unless this process has already given it for any reason."""
    if warning not in _warned:
        _warned.add(warning)
        logger.warning("%s (%s)", warning, reason)


@contextmanager
def in_float32() -> Iterator[None]:
    """Make float32 torch's default type for the length of the block.

    The music models are built in the default type, and their kernels and weights need it to be float32. Blocks may
    overlap in several threads, and the caller's type comes back when the last one ends.
    """
    with _dtypes_lock:
        callers_dtype = _callers_dtypes[0] if _callers_dtypes else torch.get_default_dtype()
        _callers_dtypes.append(callers_dtype)
        torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        with _dtypes_lock:
            _callers_dtypes.pop()
            if not _callers_dtypes:
                torch.set_default_dtype(callers_dtype)


class Backend(Enum):
    """Names what runs a recursion: its torch definition, a numba kernel on the CPU, or a Triton kernel on a GPU."""

    TORCH = auto()
    NUMBA = auto()
    TRITON = auto()


@dataclass(frozen=True)
class Trial:
    """A made-up case of a recursion, on which its kernels are compared with its torch definition.

    Attributes:
        name: The recursion's name in messages.
        run: Called as ``run(device, compiled, size)``, gives the case's results as arrays or tensors. ``compiled``
            asks for the kernel and not the definition. Size 1 is the smallest.
        has_triton_kernel: Whether there is a kernel for a GPU. Without one, a GPU runs the definition.
    """

    name: str
    run: Callable[[torch.device, bool, int], Sequence[Any]]
    has_triton_kernel: bool = True

    def fault(self, device: torch.device, size: int = 1) -> str | None:
        """Compare the kernel on ``device`` with the definition on the CPU. Return what is wrong, or ``None``."""
        try:
            kernel_results = self.run(device, True, size)
            defined_results = self.run(CPU, False, size)
            for found, expected in zip(kernel_results, defined_results, strict=True):
                if not _are_close(found, expected):
                    return "its results differ from the definition's"
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton compiles a driver and each kernel at run time, which fails in many ways
            return _summary(error)
        # The results agree too if `guarding` caught a failure of the kernel, and the definition ran in its place.
        return _faults.get((self, device))

    def triton_fault(self, device: torch.device) -> str | None:
        """Return what is wrong with the Triton kernel on ``device``, or ``None``. The trial runs once a device."""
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

    @contextmanager
    def guarding(self, device: torch.device, backend: Backend = Backend.TRITON) -> Iterator[None]:
        """Swallow an error of a Triton kernel in the block, so that the caller goes on to the definition.

        The kernel is not used on that device again. Triton compiles anew for other sizes and types, so a kernel can
        fail after it has passed its trial. A lack of memory, and any error of another ``backend``, is raised as usual.
        """
        try:
            yield
        except Exception as error:
            if backend is not Backend.TRITON or isinstance(error, torch.OutOfMemoryError):
                raise
            self._give_up(device, _summary(error))

    def _give_up(self, device: torch.device, fault: str) -> None:
        """Record that the kernel must not be used on ``device``, and warn of it."""
        _faults[self, device] = fault
        _warn_once(f"the {self.name} kernel cannot be used on {device}, so slower torch code is", fault)


def _are_close(found: Any, expected: Any) -> bool:
    """Check whether two arrays or tensors have one shape, and values that differ by no more than float32's rounding."""
    found = torch.as_tensor(found).cpu().double()
    expected = torch.as_tensor(expected).cpu().double()
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=1e-4, atol=1e-3)


def has_triton() -> bool:
    """Check whether Triton is installed, without importing it."""
    return importlib.util.find_spec("triton") is not None


def runs_kernels(device: torch.device, compiled: bool = True) -> bool:
    """Check whether numba's kernels do the work on ``device``. ``compiled=False`` asks for the torch definitions."""
    return compiled and device.type == "cpu"


def backend_for(device: torch.device, compiled: bool = True, trial: Trial | None = None) -> Backend:
    """Choose what runs a recursion on ``device``: numba on the CPU, Triton on a GPU, or else the torch definition.

    ``compiled=False`` asks for the definition. If a ``trial`` is given, Triton is chosen only once it has passed that.
    """
    if runs_kernels(device, compiled):
        return Backend.NUMBA
    if not compiled or device.type != "cuda" or not has_triton():
        return Backend.TORCH
    if trial and trial.triton_fault(device):
        return Backend.TORCH
    return Backend.TRITON


def how_many_fit(device: torch.device, bytes_each: int, cpu_bytes: int = 64 << 20) -> int:
    """Return a batch size, at least 1, for items that each need ``bytes_each`` on ``device``.

    On a GPU a batch may fill this worker's share of the free memory, and on the CPU it may fill ``cpu_bytes``.
    """
    budget = _gpu_budget(device) if device.type == "cuda" else float(cpu_bytes)
    return max(1, int(budget // max(1, bytes_each)))


def _gpu_budget(device: torch.device) -> float:
    """Return the bytes of a GPU's free memory that this worker may use for one batch.

    A fixed share of the free memory is divided among the workers that use the GPU, counted as at least two. It is cut
    further while ``patiently`` retries.
    """
    workers_a_gpu = math.ceil(getattr(_worker, "peers", 1) / max(1, torch.cuda.device_count()))
    sharers = max(2, workers_a_gpu)
    free_bytes, _ = torch.cuda.mem_get_info(device)
    return free_bytes * _SHARE_OF_FREE_MEMORY / sharers * getattr(_worker, "share", 1.0)


def slices(rows: int, device: torch.device, bytes_each: int) -> Iterator[slice]:
    """Cut a number of ``rows``, which each need ``bytes_each``, into consecutive slices that fit on ``device``."""
    size = how_many_fit(device, bytes_each)
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


class DeviceFull(InputError, torch.OutOfMemoryError):
    """The device has no room for even one item."""


def in_batches(work: Callable[[Sequence[Item]], Result], items: Sequence[Item], size: int) -> Iterator[Result]:
    """Yield the result of ``work`` on each batch of ``size`` items, halving the size whenever memory runs out."""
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
