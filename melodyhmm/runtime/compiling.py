"""Compiling CPU kernels with numba, and caching them on disk in such a way that a failing cache never ends a run."""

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
_NOTICEABLE_SECONDS = 1.0  # after compiling for this long, the user is told why nothing seems to happen
logger = logging.getLogger(__name__)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function as ``numba.njit(**options)`` does.

    The kernel releases the GIL. It is kept on disk for later runs, until anything that it uses changes.
    """

    def compile_kernel(function: Function) -> Function:
        dispatcher = njit(nogil=True, **options)(function)
        dispatcher._cache = _TolerantCache(function)
        return cast(Function, dispatcher)

    return compile_kernel


class _Notice:
    """Says once that kernels are being compiled, when that has taken long enough to be noticed."""

    def __init__(self) -> None:
        self.began: float | None = None
        self.is_given = False

    def compiling(self, outlook: str) -> None:
        """Note that a kernel is about to be compiled. ``outlook`` says whether later runs must compile it too."""
        if self.began is None:
            self.began = time.monotonic()
        if not self.is_given and time.monotonic() - self.began > _NOTICEABLE_SECONDS:
            self.is_given = True
            logger.info("compiling kernels, which takes up to a minute; %s", outlook)


_notice = _Notice()


class _TolerantCache:
    """Keeps one kernel on disk through numba's cache, and does without that cache wherever it fails.

    By itself, numba's cache needs a writable folder on import, and fails on a full disk or a damaged file. It is also
    private to numba. If a release changes what is used here, every run compiles the kernels and says why.

    Numba calls the public members of this class.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._cache: Any = None
        self._outlook = "later runs start at once"
        try:
            from numba.core.caching import FunctionCache

            numba_cache = FunctionCache(function)
            _ = numba_cache._cache_file._source_stamp  # must exist for `_stamp` to replace it, or kernels go stale
            self._cache = numba_cache
        except (RuntimeError, OSError):
            self._outlook = "to keep them, set NUMBA_CACHE_DIR to a writable folder"
        except (ImportError, AttributeError, TypeError):
            self._outlook = f"numba {numba.__version__} cannot keep them, so install an earlier numba"

    @property
    def cache_path(self) -> str | None:
        """The folder in which the kernel is kept, if there is one."""
        return self._cache.cache_path if self._cache else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load the kernel that was compiled for these types, or give ``None``, so that numba compiles it."""
        compiled = None
        if self._cache:
            # The stamp is computed here and not on import, when the kernels that this one calls may not yet be defined.
            self._cache._cache_file._source_stamp = _stamp(self._function)
            try:
                compiled = self._cache.load_overload(signature, context)
            except Exception:  # unpickling a damaged file can raise anything
                self.flush()
        if compiled is None:
            _notice.compiling(self._outlook)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a newly compiled kernel, if that is possible."""
        with suppress(Exception):
            self._cache.save_overload(signature, compiled)

    def flush(self) -> None:
        """Forget the kept versions of the kernel, if that is possible."""
        with suppress(Exception):
            self._cache.flush()


def _stamp(function: Any) -> str:
    """Compute the stamp by which a cached kernel is known to be current: a digest of all that is compiled into it.

    The digest covers the constants and arrays that the function uses, and the source files of the functions of its own
    package that it calls, at any depth. Numba's own stamp watches the kernel's file alone.
    """
    digest = xxhash.xxh3_64()
    pending = [function]
    seen = set()
    while pending:
        value = pending.pop()
        value = getattr(value, "__wrapped__", value)  # the Python function of a kernel, or of an intrinsic
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, int | float | str | np.generic):
            digest.update(repr(value).encode())
        elif isinstance(value, tuple):
            pending.extend(value)
        elif isinstance(value, FunctionType) and value not in seen and _package(value) == _package(function):
            seen.add(value)
            digest.update(_source_digest(value.__code__.co_filename))
            pending.extend(_values_used_by(value))
    return digest.hexdigest()


def _values_used_by(function: FunctionType) -> list[Any]:
    """List the values that a function may use: its globals, members of modules, closure and default arguments.

    Bytecode does not say which module an attribute is of, so each name is looked up in every module that is used.
    """
    names = _names_in(function.__code__)
    used_globals = [function.__globals__[name] for name in names if name in function.__globals__]
    values = list(used_globals)
    for value in used_globals:
        if isinstance(value, ModuleType):
            members = vars(value)
            values.extend(members[name] for name in names if name in members)
    values.extend(cell.cell_contents for cell in function.__closure__ or ())
    values.append(function.__defaults__)
    return values


def _package(function: Any) -> str:
    """Return the name of the top-level package that defines a function."""
    return function.__module__.partition(".")[0]


def _names_in(code: CodeType) -> list[str]:
    """List, in order, the names of globals and attributes in some code and in the functions that it defines."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_names_in(constant))
    return sorted(names)


@cache
def _source_digest(path: str) -> bytes:
    """Return a digest of a source file, or no bytes if the file cannot be read."""
    try:
        return xxhash.xxh3_64_digest(Path(path).read_bytes())
    except OSError:
        return b""


class _CompileClock(event.Listener):
    """Adds up the ``seconds`` in which any thread holds numba's lock, to compile a kernel or to load one."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._began = 0.0
        self._depth = 0  # uses of the lock overlap, and only the outermost is timed
        self._lock = threading.Lock()

    def on_start(self, _: Any) -> None:
        with self._lock:
            if self._depth == 0:
                self._began = time.perf_counter()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            if self._depth == 1:
                self.seconds += time.perf_counter() - self._began
            self._depth = max(0, self._depth - 1)


def compile_clock() -> AbstractContextManager[_CompileClock]:
    """Measure how many ``seconds`` of a ``with`` block go into compiling and loading kernels."""
    return event.install_listener("numba:compiler_lock", _CompileClock())


def addresses(arrays: Sequence[NDArray], dtype: type, width: int) -> NDArray:
    """Tabulate where some arrays lie in memory, so that one call of a kernel can read them all through ``pointer``.

    Copying them together would take longer than most kernels. The caller must keep the arrays until the kernel ends.

    Args:
        arrays: Contiguous arrays, with any numbers of rows.
        dtype: The type that each array must have.
        width: The number of values that each row must have.

    Returns:
        ``[arrays, 2]`` int64: each array's address, and its number of rows.
    """
    for array in arrays:
        if array.dtype != dtype or array.size != len(array) * width or not array.flags.c_contiguous:
            raise TypeError(f"the arrays must be contiguous, with rows of {width} {dtype.__name__}")
    return np.array([(array.ctypes.data, len(array)) for array in arrays], np.int64)


@intrinsic
def _pointer(_: Any, address: types.Type) -> Any:
    """In a kernel, turn one of ``addresses`` into the pointer that ``numba.carray`` takes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


pointer: Any = _pointer  # a call leaves out an intrinsic's first argument, which a type checker would not accept
