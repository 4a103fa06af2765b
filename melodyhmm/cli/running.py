"""Running one command on its config."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from omegaconf import DictConfig

from melodyhmm.cli.usage import check_usage


def run_command(command: str, config: DictConfig) -> None:
    check_usage(command, config)
    with _quitting_at_once():
        from melodyhmm.cli import commands  # it imports torch
    getattr(commands, command)(config)


@contextmanager
def _quitting_at_once() -> Iterator[None]:
    """Compiled libraries turn an interrupt during their import into other errors, and there is nothing to tidy yet."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
