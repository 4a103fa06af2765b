"""The stretch of a query that ``query_start`` and ``query_end`` choose."""

import math
import re
from typing import NamedTuple

from melodyhmm.errors import InputError, printable
from melodyhmm.io.tables import parse_time

# A person may type fewer forms than a table may hold. "1:5" and "1:99:00" are more likely slips than times.
_TYPED_TIME = re.compile(
    r"""
      [0-9]{1,9}(\.[0-9]*)? | \.[0-9]+                # seconds
    | [0-9]{1,6}:[0-5][0-9](\.[0-9]*)?                # m:ss
    | [0-9]{1,4}:[0-5]?[0-9]:[0-5][0-9](\.[0-9]*)?    # h:mm:ss
    """,
    re.VERBOSE,
)
_LATEST_SECONDS = 1e9  # as the nine digits above allow


class Passage(NamedTuple):
    """A stretch of a query, in seconds from its start. The default is the whole of it."""

    start: float = 0.0
    end: float = math.inf

    @classmethod
    def of(cls, start: object = None, end: object = None) -> "Passage":
        """Read a user's ``query_start`` and ``query_end``. Each is seconds, ``m:ss``, ``h:mm:ss`` or ``None``."""
        start_seconds = 0.0 if start is None else _seconds("query_start", start)
        end_seconds = math.inf if end is None else _seconds("query_end", end)
        if end_seconds <= start_seconds:
            raise InputError(f"query_end, {end_seconds:g} s, must come after query_start, {start_seconds:g} s")
        return cls(start_seconds, end_seconds)

    def check(self, seconds: float) -> None:
        """Refuse a passage that starts after a query of so many ``seconds`` has ended."""
        if self.start and self.start >= seconds:
            raise InputError(f"query_start is at {self.start:g} s, and the query ends at {seconds:.1f} s")


WHOLE = Passage()


def _seconds(key: str, time: object) -> float:
    """Read the value of ``key`` as seconds, from a number or from text, or refuse it."""
    if isinstance(time, int | float) and not isinstance(time, bool) and 0 <= time < _LATEST_SECONDS:
        return float(time)
    if isinstance(time, str) and _TYPED_TIME.fullmatch(time.strip()):
        seconds = parse_time(time.strip())
        assert seconds is not None
        return seconds
    raise InputError(f"{key} must be seconds or m:ss, as in 83.5 or 1:23.5, not '{printable(str(time)[:40])}'")
