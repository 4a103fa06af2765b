"""Collecting the warnings of some work for the page, whose user does not see the terminal."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_WARNINGS = 100


class _ThreadsWarnings(logging.Handler):
    """Keeps the warnings of the thread that made it, and ignores those of other requests."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._thread = threading.get_ident()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and len(self.messages) < _MOST_WARNINGS:
            self.messages.append(record.getMessage())


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Provide a list that gets the first hundred warnings which this thread logs during the block."""
    handler = _ThreadsWarnings()
    logger = logging.getLogger("melodyhmm")
    logger.addHandler(handler)
    try:
        yield handler.messages
    finally:
        logger.removeHandler(handler)
