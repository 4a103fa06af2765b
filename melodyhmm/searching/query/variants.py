"""The melodies that a model is given for one query: the whole, windows of a long one, other octaves and hearings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody

# A model's cost grows faster than the melody's length, so beyond these it gets only windows.
_MOST_WHOLE_NOTES = {True: 500, False: 60}  # by `as_written`
_MOST_WHOLE_SECONDS = {True: 600.0, False: 90.0}
_BREAK_SECONDS = 4.0  # no window spans a rest as long
# A window has at least so many changes of pitch and seconds, and fewer only if it would get too long.
_WINDOW_CHANGES, _WINDOW_SECONDS = 7, 5.0
_MOST_WINDOW_NOTES, _MOST_WINDOW_SECONDS, _FEWEST_CHANGES = 32, 30.0, 2
_STARTS_A_WINDOW = 3
_WINDOWS_IN_A_LONG_QUERY = 1.8  # end to end
_SHORTEST_LONG_QUERY = 18  # notes
_HASTY = 2.0  # times as fast as usual notes


class Variant(NamedTuple):
    melody: Melody  # its offset says where in the query it lies
    is_window: bool = False
    free_octaves: bool = False


class Seeker(Protocol):
    """What a model says of the melodies that it takes."""

    as_written: bool

    def check(self, melody: Melody) -> None: ...


def variants_of(query: Melody, model: Seeker) -> list[Variant]:
    """Those that ``model`` can look for. If there is none, its reason is raised."""
    hearings = [replace(query, also_heard=())]
    if query.heard and not model.as_written:
        any_tempo = replace(hearings[0], has_tempo=False)  # a score's tempo is seldom that of a fast player
        hearings += query.also_heard
        hearings += [any_tempo] if any_tempo.pace > _HASTY else []
    variants = [variant for hearing in hearings for variant in _variants(hearing, model.as_written)]
    variants.sort(key=lambda variant: (variant.is_window, variant.melody.offset))
    usable, problem = [], InputError("between its long rests, the query has no phrase of three pitches or more")
    for variant in variants:
        try:
            model.check(variant.melody)
            usable.append(variant)
        except InputError as error:
            problem = error
    if not usable:
        raise problem
    return usable


def _variants(query: Melody, as_written: bool) -> list[Variant]:
    frees = not (as_written or query.has_octaves)
    fits = len(query.notes) <= _MOST_WHOLE_NOTES[as_written] and query.seconds <= _MOST_WHOLE_SECONDS[as_written]
    fits = fits and all(note.seconds <= LONGEST_NOTE_SECONDS for note in query.notes)
    variants = [Variant(query)] if fits else []
    variants += [Variant(_in_any_octave(query), False, True)] if fits and frees else []
    windows = [] if fits and as_written else list(_windows(query))
    if not fits or (windows and _is_long(query, windows)):
        variants += [Variant(_in_any_octave(window) if frees else window, True, frees) for window in windows]
    return variants


def _is_long(query: Melody, windows: list[Melody]) -> bool:
    if any(not note.pitches and note.seconds >= _BREAK_SECONDS for note in query.notes):
        return True
    shares = [window.seconds / query.seconds for window in windows]
    return len(query.notes) >= _SHORTEST_LONG_QUERY and float(np.mean(shares)) * _WINDOWS_IN_A_LONG_QUERY <= 1


def _windows(query: Melody) -> Iterator[Melody]:
    times, pace = np.cumsum([0, *(note.seconds for note in query.notes)]), query.pace
    sounding = np.flatnonzero([bool(note.pitches) for note in query.notes])
    rests = (times[sounding[1:]] - times[sounding[:-1] + 1]) * pace
    changes = np.cumsum(np.abs(np.diff(query.pitches, prepend=query.pitches[0])) > 0.3)
    for phrase in np.split(np.arange(len(sounding)), np.flatnonzero(rests >= _BREAK_SECONDS) + 1):
        notes = sounding[phrase]
        for first, last in _spans(times[notes] * pace, times[notes + 1] * pace, changes[phrase]):
            with suppress(InputError):  # nearly all of its notes are optional
                yield query.excerpt(notes[first], notes[last] + 1, query.offset + float(times[notes[first]]))


def _spans(starts: NDArray, ends: NDArray, changes: NDArray) -> Iterator[tuple[int, int]]:
    """The first and last note of each window of a phrase. ``changes`` counts the changes of pitch up to each note."""
    first, final = 0, len(starts) - 1
    while True:
        enough = max(
            changes.searchsorted(changes[first] + _WINDOW_CHANGES), ends.searchsorted(starts[first] + _WINDOW_SECONDS)
        )
        most = min(first + _MOST_WINDOW_NOTES - 1, ends.searchsorted(starts[first] + _MOST_WINDOW_SECONDS))
        last = int(min(enough, most, final))
        if changes[last] - changes[first] >= _FEWEST_CHANGES:
            yield first, last
        if last == final:
            return
        # The last window ends with the phrase, and is as long as the one before.
        first += min(max(1, round((last + 1 - first) / _STARTS_A_WINDOW)), final - last)


def _in_any_octave(melody: Melody) -> Melody:
    """Each note in three octaves around the first, which hold any tune of up to two."""
    lowest = melody.pitches[0] - 6
    notes = (
        replace(note, pitches=tuple({lowest + (p - lowest) % 12 + by: 0 for by in (0, 12, -12) for p in note.pitches}))
        for note in melody.notes
    )
    return replace(melody, notes=tuple(notes))
