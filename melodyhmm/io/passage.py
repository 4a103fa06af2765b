"""The stretch of a query that ``query_start`` and ``query_end`` choose."""

import math
import re
from typing import NamedTuple

from melodyhmm.errors import InputError, printable

_TIME = re.compile(
    r"(?:(?:([0-9]{1,4}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):(?=[0-5][0-9](?![0-9])))?([0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+)"
)


class Passage(NamedTuple):
    start: float = 0.0  # seconds
    end: float = math.inf

    @classmethod
    def of(cls, start: object = None, end: object = None) -> "Passage":
        """From seconds, ``m:ss`` or ``h:mm:ss``. Either may be ``None``."""
        passage = cls(
            0.0 if start is None else _seconds("query_start", start),
            math.inf if end is None else _seconds("query_end", end),
        )
        if passage.end <= passage.start:
            raise InputError(f"query_end, {passage.end:g} s, must come after query_start, {passage.start:g} s")
        return passage

    def check(self, seconds: float) -> None:
        """Refuse a start beyond a query of that length."""
        if self.start and self.start >= seconds:
            raise InputError(f"query_start is at {self.start:g} s, and the query ends at {seconds:.1f} s")


WHOLE = Passage()


def _seconds(key: str, time: object) -> float:
    if isinstance(time, int | float) and not isinstance(time, bool) and 0 <= time < 1e9:
        return float(time)
    if isinstance(time, str) and (match := _TIME.fullmatch(time.strip())):
        return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (3600, 60, 1), strict=True))
    raise InputError(f"{key} must be seconds or m:ss, as in 83.5 or 1:23.5, not '{printable(str(time)[:40])}'")
