"""The pairing of each press of a key with its release, in files where the two do not always add up."""

import math
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

from melodyhmm.io.midi.events import CONTROL, NOTE_OFF, NOTE_ON, TimedEvents
from melodyhmm.io.voices import CHORD_SECONDS

# These controllers end every note: all sound off, all notes off, and the four changes of mode.
_SILENCING_CONTROLLERS = (120, 123, 124, 125, 126, 127)
_UNENDED_SECONDS = 0.5  # the length of a note that has no end and nothing after it
_SAME_PRESS_SECONDS = 0.005  # A key that is pressed again so soon was written twice.

_KeyChanges = list[tuple[float, int]]  # times in seconds, each with a press's velocity or with 0 for a release


class Stroke(NamedTuple):
    """One press of a key, with its start and end in seconds."""

    start: float
    end: float
    key: int
    velocity: int


def strokes_of(events: TimedEvents, track_end: float) -> list[Stroke]:
    """Pair the presses and releases of one channel of a track into strokes.

    A note that is never released ends at the next chord. Notes of no length are dropped, unless at least half of the
    notes are written so, in which case they too end at the next chord.

    Args:
        events: The channel's events, each with its time in seconds, in order.
        track_end: When the track ends, in seconds.

    Returns:
        The strokes in order of onset. Each has a length that is finite and above zero.
    """
    strokes = _paired_strokes(events)
    strokes.sort()
    onsets = [stroke.start for stroke in strokes]
    # A note of no length is a slip, unless at least half of the notes are written so.
    empty_count = sum(stroke.start == stroke.end for stroke in strokes)
    if 2 * empty_count < len(strokes):
        strokes = [stroke for stroke in strokes if stroke.start < stroke.end]
    for index, stroke in enumerate(strokes):
        if not stroke.start < stroke.end < math.inf:
            strokes[index] = _ended_at_next_onset(stroke, onsets, track_end)
    return strokes


def _paired_strokes(events: TimedEvents) -> list[Stroke]:
    """Pair presses with releases, key by key. A note that nothing ends gets an infinite end."""
    strokes = []
    changes_by_key: defaultdict[int, _KeyChanges] = defaultdict(list)
    for time, event in events:
        if event.kind == NOTE_ON:
            changes_by_key[event.first].append((time, event.second))
        elif event.kind == NOTE_OFF:
            changes_by_key[event.first].append((time, 0))
        elif event.kind == CONTROL and event.first in _SILENCING_CONTROLLERS:
            for key, changes in changes_by_key.items():
                strokes += _strokes_of_key(key, changes, silenced_at=time)
            changes_by_key.clear()
    for key, changes in changes_by_key.items():
        strokes += _strokes_of_key(key, changes, silenced_at=math.inf)
    return strokes


def _strokes_of_key(key: int, changes: _KeyChanges, silenced_at: float) -> list[Stroke]:
    """Pair the presses and releases of one key.

    A key may be pressed again before it is released. The earlier note then ends at the new press, and the later note at
    the last of the releases. An earlier note for which no release ever comes gets an infinite end.

    Args:
        key: The key's MIDI number.
        changes: Its presses and releases in order, each as a time in seconds and a velocity, which is 0 for a release.
        silenced_at: The end for a note that is still held after the last change: the time of the message that silences
            the channel, or infinity if there is none.
    """
    open_counts = _open_presses(changes)
    # The lowest count from each change onward is how many of the presses that are then open are never released.
    unreleased_counts = list(accumulate(reversed(open_counts), min))
    unreleased_counts.reverse()

    strokes = []
    held_since: float | None = None
    held_velocity = 0
    will_be_released = False
    for (time, velocity), open_count, unreleased_count in zip(changes, open_counts, unreleased_counts, strict=True):
        if velocity:
            if held_since is not None:
                if time - held_since < _SAME_PRESS_SECONDS:
                    continue
                end = time if will_be_released else math.inf
                strokes.append(Stroke(held_since, end, key, held_velocity))
            held_since = time
            held_velocity = velocity
            will_be_released = open_count > unreleased_count
        elif held_since is not None and open_count == unreleased_count:
            strokes.append(Stroke(held_since, time, key, held_velocity))
            held_since = None
    if held_since is not None:
        strokes.append(Stroke(held_since, silenced_at, key, held_velocity))
    return strokes


def _open_presses(changes: _KeyChanges) -> list[int]:
    """Count, after each change of a key, the presses that have had no release. A release too many is ignored."""
    counts = []
    count = 0
    for _, velocity in changes:
        if velocity:
            count += 1
        elif count:
            count -= 1
        counts.append(count)
    return counts


def _ended_at_next_onset(stroke: Stroke, onsets: list[float], track_end: float) -> Stroke:
    """End a note that has no proper end where the next chord begins.

    If it were held to the end of the track, it would hide every lower note after it.

    Args:
        stroke: A note with no length, or with an infinite end.
        onsets: The start of every stroke of the channel, in seconds and in order.
        track_end: The end to use if no chord follows. If that is no later than the note's start, the note lasts
            ``_UNENDED_SECONDS``.
    """
    following = bisect_right(onsets, stroke.start + CHORD_SECONDS)
    end = onsets[following] if following < len(onsets) else track_end
    if end <= stroke.start:
        end = stroke.start + _UNENDED_SECONDS
    return stroke._replace(end=end)
