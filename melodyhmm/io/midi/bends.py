"""A held key and its pitch bends, as the notes that a listener hears."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

_STEADY_SEMITONES, _STEADY_SECONDS = 0.1, 0.08  # no vibrato rests so long
_SMALLEST_STEP = 0.4  # semitones


class Bends(NamedTuple):
    """From each time on, the channel is bent by so many semitones. The first time is before any note."""

    times: list[float]
    semitones: list[float]

    def notes(self, start: float, end: float, pitch: float) -> list[tuple[float, float, float]]:
        """A start, an end and a pitch for each level at which the bend rests."""
        first, last = bisect_right(self.times, start) - 1, bisect_left(self.times, end)
        if last - first <= 1:
            return [(start, end, pitch + self.semitones[first])]
        edges, values = [start, *self.times[first + 1 : last], end], self.semitones[first:last]
        levels, anchor = list[tuple[float, float]](), 0
        for at in range(1, len(values) + 1):
            if at == len(values) or abs(values[at] - values[anchor]) > _STEADY_SEMITONES:
                is_new = not levels or abs(values[anchor] - levels[-1][1]) >= _SMALLEST_STEP
                if is_new and edges[at] - edges[anchor] >= _STEADY_SECONDS:
                    levels.append((edges[anchor] if levels else start, _median(edges, values, anchor, at)))
                anchor = at
        if not levels and end - start > 2 * _STEADY_SECONDS:  # vibrato
            return [(start, end, pitch + fmean(values, [later - time for time, later in pairwise(edges)]))]
        if len(levels) < 2:
            return [(start, end, pitch + _median(edges, values, 0, len(values)))]
        return [(onset, until, pitch + bend) for (onset, bend), (until, _) in pairwise([*levels, (end, 0.0)])]


def _median(edges: list[float], values: list[float], first: int, last: int) -> float:
    """Of ``values[first:last]``, each weighted by how long it holds."""
    left = (edges[last] - edges[first]) / 2
    for at in sorted(range(first, last), key=values.__getitem__):
        if (left := left - (edges[at + 1] - edges[at])) <= 0:
            break
    return values[at]
