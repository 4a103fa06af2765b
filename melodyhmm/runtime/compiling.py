"""Compiling CPU kernels with numba. Its cache is used where it works, and never ends a run."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import xxhash
from numba import njit, types
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
_NOTICEABLE_SECONDS = 1.0
logger = logging.getLogger(__name__)


class _Notice:
    """Says once that kernels are being compiled, when that has taken long enough to be noticed."""

    def __init__(self) -> None:
        self.began: float | None = None
        self.is_given = False

    def compiling(self, later: str) -> None:
        """``later`` says whether later runs will have to compile them too."""
        self.began = self.began or time.monotonic()
        if not self.is_given and time.monotonic() - self.began > _NOTICEABLE_SECONDS:
            self.is_given = True
            logger.info("compiling kernels, which takes up to a minute; %s", later)


_notice = _Notice()


class _TolerantCache:
    """Stands in for numba's, which needs a writable folder on import, and fails on a full disk or a damaged file.

    Numba's cache is private to it. If a release changes what is used here, every run compiles the kernels and says why.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._cache: Any = None
        self._later = "later runs start at once"
        try:
            from numba.core.caching import FunctionCache

            kept = FunctionCache(function)
            _ = kept._cache_file._source_stamp  # without our stamp in its place, a stale kernel could be loaded
            self._cache = kept
        except (RuntimeError, OSError):
            self._later = "to keep them, set NUMBA_CACHE_DIR to a writable folder"
        except (ImportError, AttributeError, TypeError):
            self._later = f"numba {numba.__version__} cannot keep them, so install an earlier numba"

    @property
    def cache_path(self) -> str | None:
        return self._cache and self._cache.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._cache:  # only by now are the kernels that it calls all defined
            self._cache._cache_file._source_stamp = _stamp(self._function)
        try:
            if self._cache and (loaded := self._cache.load_overload(signature, context)) is not None:
                return loaded
        except Exception:  # unpickling a damaged file can raise anything
            self.flush()
        _notice.compiling(self._later)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(signature, compiled)

    def flush(self) -> None:
        with suppress(Exception):
            self._cache.flush()


def _stamp(function: Any) -> str:
    """Changes with anything that is compiled into ``function``. Numba's own watches the kernel's file alone."""
    digest, pending, seen = xxhash.xxh3_64(), [function], set()
    while pending:
        value = pending.pop()
        value = getattr(value, "__wrapped__", value)  # the Python function of a kernel, or of an intrinsic
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, int | float | str | np.generic):
            digest.update(repr(value).encode())
        elif isinstance(value, tuple):
            pending += value
        elif isinstance(value, FunctionType) and value not in seen and _package(value) == _package(function):
            seen.add(value)
            digest.update(_source(value.__code__.co_filename))
            names = _names_in(value.__code__)
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            modules = [vars(module) for module in used if isinstance(module, ModuleType)]
            pending += used + [module[name] for module in modules for name in names if name in module]
            pending += [cell.cell_contents for cell in value.__closure__ or ()] + [value.__defaults__]
    return digest.hexdigest()


def _package(function: Any) -> str:
    return function.__module__.partition(".")[0]


def _names_in(code: CodeType) -> list[str]:
    inner = (name for own in code.co_consts if isinstance(own, CodeType) for name in _names_in(own))
    return sorted({*code.co_names, *inner})


@cache
def _source(path: str) -> bytes:
    with suppress(OSError):
        return xxhash.xxh3_64_digest(Path(path).read_bytes())
    return b""


def kernel(**options: Any) -> Callable[[Function], Function]:
    """``numba.njit``, cached and without Python's lock."""

    def compiled(function: Function) -> Function:
        dispatcher = njit(nogil=True, **options)(function)
        dispatcher._cache = _TolerantCache(function)
        return cast(Function, dispatcher)

    return compiled


class _CompileClock(event.Listener):
    """Adds up the time in which any thread holds numba's lock, to compile a kernel or to load one."""

    def __init__(self) -> None:
        self.seconds, self._began, self._depth, self._lock = 0.0, 0.0, 0, threading.Lock()

    def on_start(self, _: Any) -> None:
        with self._lock:
            self._began, self._depth = self._began if self._depth else time.perf_counter(), self._depth + 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            self.seconds += (time.perf_counter() - self._began) * (self._depth == 1)
            self._depth = max(0, self._depth - 1)


def compile_clock() -> AbstractContextManager[_CompileClock]:
    return event.install_listener("numba:compiler_lock", _CompileClock())


def addresses(arrays: Sequence[NDArray], dtype: type, width: int) -> NDArray:
    """``[arrays, 2]``: where each one's rows are, and how many, so that one call of a kernel can read them all.

    Copying them together would take longer than most kernels. The caller must keep the arrays until the kernel ends.
    """
    if not all(
        array.dtype == dtype and array.size == len(array) * width and array.flags.c_contiguous for array in arrays
    ):
        raise TypeError(f"the arrays must be contiguous, with rows of {width} {dtype.__name__}")
    return np.array([(array.ctypes.data, len(array)) for array in arrays], np.int64)


@intrinsic
def _pointer(_: Any, address: types.Type) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


pointer: Any = _pointer  # in a kernel: an address, as `numba.carray` takes it
