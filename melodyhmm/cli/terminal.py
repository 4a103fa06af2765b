"""Standard output for results; standard error for warnings and progress."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from melodyhmm.errors import FileError
from melodyhmm.io.files import encode_text, expand, write_atomically

if TYPE_CHECKING:
    from rich.progress import Progress

_LOG_EVERY_SECONDS = 15.0  # often enough to show life, and seldom enough not to fill a log


def emit(text: str, output: str | None, kind: str = "table") -> None:
    """Write text to the file ``output``, or to standard output if that is ``None``.

    ``kind`` is the text's format. Only a table is in the terminal's encoding when it is redirected. The other kinds
    are files, and so UTF-8 wherever they are sent.
    """
    if output is not None:
        is_csv = output.lower().endswith(".csv")
        write_atomically(expand(output), encode_text(text, is_csv))
        return
    try:
        if kind != "table" and hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
            _print_as_file(text)
        else:
            _print_for_terminal(text)
        sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has had enough, which is no fault
        raise
    except OSError as error:
        raise FileError("standard output", error) from None


def _print_as_file(text: str) -> None:
    """Print the bytes that a file would get, whatever encoding and line ends standard output has."""
    sys.stdout.flush()
    sys.stdout.buffer.write(encode_text(text, is_csv=False))


def _print_for_terminal(text: str) -> None:
    """Print in standard output's own encoding, with an escape for each character that it lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    encoded = text.encode(encoding, "backslashreplace")
    sys.stdout.write(encoded.decode(encoding))


class _StandardErrorHandler(logging.Handler):
    """Prints each message to whatever ``sys.stderr`` is at the time, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    """Show the package's notices and warnings on standard error and nowhere else, and restore its logger afterwards."""
    logger = logging.getLogger("melodyhmm")
    previous_handlers = logger.handlers
    previous_level = logger.level
    previous_propagate = logger.propagate
    logger.handlers = [_StandardErrorHandler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers = previous_handlers
        logger.propagate = previous_propagate
        logger.setLevel(previous_level)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that shows progress, from the name of a stage, the number of items done and their total.

    On a terminal it draws a bar, which is wiped at the end. In a log it writes a line now and then.
    """
    if not sys.stderr.isatty():
        yield _ProgressLog().show
        return
    bar = _ProgressBar()
    try:
        yield bar.show
    finally:
        bar.close()


class _ProgressLog:
    """Progress as lines of text, of which a short job gets none."""

    def __init__(self) -> None:
        self._last_written = time.monotonic()

    def show(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now - self._last_written > _LOG_EVERY_SECONDS:
            self._last_written = now
            print(f"{stage}: {done} of {total}", file=sys.stderr)


class _ProgressBar:
    """One bar that serves each stage in turn. It appears only once there is progress to show."""

    def __init__(self) -> None:
        self._display: Progress | None = None

    def show(self, stage: str, done: int, total: int) -> None:
        """Move the bar. A stage with nothing done yet starts the estimate of the remaining time afresh."""
        if self._display is None:
            self._display = _new_display()
            self._display.start()
            self._display.add_task(stage)
        (task,) = self._display.task_ids
        if done == 0:
            self._display.reset(task)
        self._display.update(task, description=stage, completed=done, total=total)

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()


def _new_display() -> "Progress":
    """Make rich's display for standard error. Its modules are imported here, because many runs never need them."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn

    columns = (SpinnerColumn(), *Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
