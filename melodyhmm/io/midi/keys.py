"""Note-ons paired with their ends, in files where the two do not always add up."""

import math
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

from melodyhmm.io.midi.events import CONTROL, NOTE_OFF, NOTE_ON, Timed
from melodyhmm.io.voices import CHORD_SECONDS

_ALL_OFF = (120, 123, 124, 125, 126, 127)  # controllers
_UNENDED_SECONDS, _SAME_STRIKE_SECONDS = 0.5, 0.005


class Stroke(NamedTuple):
    start: float
    end: float
    key: int
    velocity: int


def strokes_of(events: Timed, last_time: float) -> list[Stroke]:
    """The notes of one channel of a track, in order."""
    strokes, changes = [], defaultdict[int, list[tuple[float, int]]](list)
    for time, event in events:
        if event.kind in (NOTE_ON, NOTE_OFF):
            changes[event.first].append((time, event.second * (event.kind == NOTE_ON)))
        elif event.kind == CONTROL and event.first in _ALL_OFF:
            strokes += [stroke for key, events in changes.items() for stroke in _of_key(key, events, time)]
            changes.clear()
    strokes += [stroke for key, events in changes.items() for stroke in _of_key(key, events, math.inf)]
    strokes.sort()
    onsets = [stroke.start for stroke in strokes]
    # An empty note is a slip, unless all are written so.
    if 2 * sum(stroke.start == stroke.end for stroke in strokes) < len(strokes):
        strokes = [stroke for stroke in strokes if stroke.start < stroke.end]

    def ended(stroke: Stroke) -> Stroke:
        """Held to the track's end, a note that was never ended would hide every lower one after it."""
        following = bisect_right(onsets, stroke.start + CHORD_SECONDS)
        end = onsets[following] if following < len(onsets) else last_time
        return stroke._replace(end=end if end > stroke.start else stroke.start + _UNENDED_SECONDS)

    return [stroke if stroke.start < stroke.end < math.inf else ended(stroke) for stroke in strokes]


def _of_key(key: int, changes: list[tuple[float, int]], silenced: float) -> list[Stroke]:
    """``changes`` are times and velocities, with 0 for a release. A note that nothing ends gets an infinite end."""
    depths = list(accumulate((1 if on else -1 for _, on in changes), lambda a, b: max(0, a + b), initial=0))[1:]
    floors = list(accumulate(reversed(depths), min))[::-1]  # strikes that are never released
    strokes, is_held, is_owed = list[Stroke](), False, False
    for (time, velocity), depth, floor in zip(changes, depths, floors, strict=True):
        if velocity:
            if is_held and time - strokes[-1].start < _SAME_STRIKE_SECONDS:
                continue
            if is_held and is_owed:
                strokes[-1] = strokes[-1]._replace(end=time)
            strokes.append(Stroke(time, math.inf, key, velocity))
            is_held, is_owed = True, depth > floor
        elif is_held and depth == floor:
            strokes[-1], is_held = Stroke(strokes[-1].start, time, key, strokes[-1].velocity), False
    if is_held:
        strokes[-1] = strokes[-1]._replace(end=silenced)
    return strokes
