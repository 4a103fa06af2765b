"""The terminal: arguments in, results and one-line errors out. Only the commands themselves are public."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from melodyhmm.cli.arguments import parse
from melodyhmm.errors import InputError

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


def main(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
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
    """The program's entry point."""
    # Imports make many objects and no garbage; collecting less often saves a tenth of the start-up.
    gc.set_threshold(200_000, 20, 100)
    # After an interrupt, a helper process tidies up. It need not say so.
    sys.warnoptions.append("ignore:resource_tracker:UserWarning")
    for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, signal.default_int_handler)
    status = main([*command, *sys.argv[1:]])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    if status != INTERRUPTED and {"distributed", "joblib", "loky"} & sys.modules.keys():
        sys.exit(status)  # they have processes to end
    # Everything is written by now. A normal exit would wait for busy workers, and spend half a second unloading torch.
    os._exit(status)
