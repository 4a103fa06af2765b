"""The terminal: arguments in, results and one-line errors out. Only the commands themselves are public.

A command line passes through ``arguments``, which sorts its words; ``dispatch``, which composes its config; ``usage``,
which checks that; ``commands``, which does the work; and ``delivery``, which writes the result. Nothing before
``commands`` imports torch, so that help and mistakes show at once.
"""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from melodyhmm.cli.arguments import parse
from melodyhmm.errors import InputError

# These are exit statuses. A shell gives 128 plus its number for a signal: 2 for SIGINT, and 13 for SIGPIPE.
BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141

_LIBRARIES_WITH_PROCESSES = ("distributed", "joblib", "loky")


def main(arguments: Sequence[str]) -> int:
    """Run one command line, given without the program's name, and return its exit status."""
    try:
        request = parse(arguments)
        if isinstance(request, str):
            print(request, flush=True)
        else:
            from melodyhmm.cli.dispatch import dispatch  # Hydra is too slow to import for a help page

            dispatch(request)
    except InputError as error:
        print(f"melodyhmm: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may be gone
            print("melodyhmm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    return 0


def run(*command: str) -> NoReturn:
    """Run the process's own command line, and end the process. This is the program's entry point.

    Args:
        command: words to put before the user's. ``search.py`` and ``train.py`` give their command in this way.
    """
    # Imports make many objects and no garbage; collecting less often saves a tenth of the start-up.
    gc.set_threshold(200_000, 20, 100)
    # After an interrupt, a helper process tidies up. It need not say so.
    sys.warnoptions.append("ignore:resource_tracker:UserWarning")
    _treat_termination_as_interrupt()
    status = main([*command, *sys.argv[1:]])
    _exit(status)


def _treat_termination_as_interrupt() -> None:
    """Make ``kill`` and a closed terminal raise ``KeyboardInterrupt``, so that they tidy up as Ctrl-C does."""
    endings = [signal.SIGTERM]
    if hasattr(signal, "SIGHUP"):  # Windows has none
        endings.append(signal.SIGHUP)
    for ending in endings:
        is_ignored = signal.getsignal(ending) == signal.SIG_IGN  # as under nohup
        if not is_ignored:
            signal.signal(ending, signal.default_int_handler)


def _exit(status: int) -> NoReturn:
    """Flush the output and end the process, without Python's own shutdown wherever that is safe."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    has_processes_to_end = any(library in sys.modules for library in _LIBRARIES_WITH_PROCESSES)
    if has_processes_to_end and status != INTERRUPTED:
        sys.exit(status)
    # Everything is written by now. A normal exit would wait for busy workers, and spend half a second unloading torch.
    os._exit(status)
