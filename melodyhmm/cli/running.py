"""Running one command on its config. This is where torch is first imported."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from omegaconf import DictConfig

from melodyhmm.cli.usage import check_usage


def run_command(command: str, config: DictConfig) -> None:
    """Check a command's usage, and only then import its code and run it."""
    check_usage(command, config)
    with quitting_at_once():
        from melodyhmm.cli.commands import COMMANDS  # it imports torch
    COMMANDS[command](config)


@contextmanager
def quitting_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process on the spot, and not raise ``KeyboardInterrupt``.

    Compiled libraries turn an interrupt during their import into other errors, and there is nothing to tidy yet.
    """
    if threading.current_thread() is not threading.main_thread():  # no other thread may set a signal's handler
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
