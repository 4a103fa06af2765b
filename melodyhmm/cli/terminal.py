"""Standard output for results; standard error for warnings and progress."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.io.files import encode_text, expand, write_atomically

_LOG_EVERY_SECONDS = 15.0


def emit(text: str, output: str | None, kind: str = "table") -> None:
    """Only a table is in the terminal's encoding. The other kinds are files, and so UTF-8 wherever they are sent."""
    if output is not None:
        write_atomically(expand(output), encode_text(text, output.lower().endswith(".csv")))
        return
    try:
        if kind != "table" and hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
            sys.stdout.flush()
            sys.stdout.buffer.write(encode_text(text, is_csv=False))
        else:
            encoding = sys.stdout.encoding or "utf-8"
            sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError("standard output", error) from None


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"{'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}", file=sys.stderr)


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    logger = logging.getLogger("melodyhmm")
    before = (logger.handlers, logger.level, logger.propagate)
    logger.handlers, logger.propagate = [_Handler()], False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, level, logger.propagate = before
        logger.setLevel(level)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    with ExitStack() as stack:
        logged = time.monotonic()
        bar: Any = None

        def show(stage: str, done: int, total: int) -> None:
            nonlocal bar, logged
            if not sys.stderr.isatty():
                if time.monotonic() - logged > _LOG_EVERY_SECONDS:
                    logged = time.monotonic()
                    print(f"{stage}: {done} of {total}", file=sys.stderr)
                return
            if bar is None:
                from rich.console import Console
                from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn

                columns = (SpinnerColumn(), *Progress.get_default_columns(), MofNCompleteColumn())
                display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
                bar = stack.enter_context(display)
                bar.add_task(stage)
            if bar is not None:
                if done == 0:
                    bar.reset(0)
                bar.update(0, description=stage, completed=done, total=total)

        yield show
