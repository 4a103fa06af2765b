"""Turn one query into its *variants*: the melodies that a model is asked to look for on its behalf.

These are the whole query, overlapping *windows* (excerpts) of a long one, versions whose notes may be in any octave,
and the other *hearings* (transcriptions) of a recorded one. A model that is ``as_written`` gets the query alone, unless
that is too long for it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody


@dataclass(frozen=True)
class _VariantSettings:
    """The hand-set numbers that say which variants a query has."""

    # A model's cost grows faster than the melody's length, so beyond these it gets only windows.
    most_whole_notes: int = 60
    most_whole_seconds: float = 90.0
    most_notes_as_written: int = 500
    most_seconds_as_written: float = 600.0

    # A query that is searched whole gets windows too if it has a long rest, or reaches both of these.
    long_query_notes: int = 18
    long_query_windows: float = 1.8  # the query's length, as a multiple of the mean length of its windows

    break_seconds: float = 4.0  # a rest so long is a break between phrases, which no window spans
    least_change: float = 0.3  # semitones; a smaller step is a repeated note
    # A window has at least so many changes of pitch and seconds, and fewer only if it would get too long.
    window_changes: int = 7
    window_seconds: float = 5.0
    most_window_notes: int = 32
    most_window_seconds: float = 30.0
    fewest_changes: int = 2  # a window with fewer would fit anywhere, and is dropped
    starts_in_a_window: int = 3  # so many windows begin within the length of one

    hasty_pace: float = 2.0  # a recording whose notes are so many times as fast as usual is also tried at any tempo


_SETTINGS = _VariantSettings()


def most_whole_notes(as_written: bool) -> int:
    """Give the most notes that a model looks for as one melody. A longer query is cut into windows."""
    return _SETTINGS.most_notes_as_written if as_written else _SETTINGS.most_whole_notes


class Variant(NamedTuple):
    """One of the melodies that are searched for on behalf of a query."""

    melody: Melody  # its offset says where in the query it lies
    is_window: bool = False
    free_octaves: bool = False  # whether each note may be in any octave


class Seeker(Protocol):
    """The part of a search model's interface that says which melodies it takes."""

    as_written: bool

    def check(self, melody: Melody) -> None:
        """Raise ``InputError`` if the model cannot look for this melody."""


def variants_of(query: Melody, model: Seeker) -> list[Variant]:
    """List the variants of a query that a model can look for: the whole ones, and then the windows in order of time.

    Raises:
        InputError: There is none. If the model refused some, this is its reason for the last.
    """
    variants = []
    for hearing in _hearings_of(query, model.as_written):
        variants += _variants_of_hearing(hearing, model.as_written)
    variants.sort(key=lambda variant: (variant.is_window, variant.melody.offset))

    usable = []
    problem = InputError("between its long rests, the query has no phrase of three pitches or more")
    for variant in variants:
        try:
            model.check(variant.melody)
        except InputError as error:
            problem = error
        else:
            usable.append(variant)
    if not usable:
        raise problem
    return usable


def _hearings_of(query: Melody, as_written: bool) -> list[Melody]:
    """List the query itself and, if it was heard in a recording, its other transcriptions.

    A very fast recording is listed once more without its tempo. With ``as_written``, only the query is listed.
    """
    likeliest = replace(query, also_heard=())
    if as_written or not query.heard:
        return [likeliest]
    hearings = [likeliest, *query.also_heard]
    at_any_tempo = replace(likeliest, has_tempo=False)
    if at_any_tempo.pace > _SETTINGS.hasty_pace:  # a score's tempo is seldom that of a fast player
        hearings.append(at_any_tempo)
    return hearings


def _variants_of_hearing(query: Melody, as_written: bool) -> list[Variant]:
    """List the whole melody if it is short enough, and its windows if it is long. A melody may be both."""
    free_octaves = not as_written and not query.has_octaves
    fits_whole = _fits_whole(query, as_written)
    if fits_whole and as_written:
        return [Variant(query)]

    variants = []
    if fits_whole:
        variants.append(Variant(query))
        if free_octaves:
            variants.append(Variant(_in_any_octave(query), free_octaves=True))
    windows = list(_windows(query))
    if windows and (not fits_whole or _is_long(query, windows)):
        for window in windows:
            melody = _in_any_octave(window) if free_octaves else window
            variants.append(Variant(melody, is_window=True, free_octaves=free_octaves))
    return variants


def _fits_whole(query: Melody, as_written: bool) -> bool:
    """Tell whether a melody, and each of its rests, is short enough for a model to be given all of it."""
    most_notes = most_whole_notes(as_written)
    most_seconds = _SETTINGS.most_seconds_as_written if as_written else _SETTINGS.most_whole_seconds
    if len(query.notes) > most_notes or query.seconds > most_seconds:
        return False
    return all(note.seconds <= LONGEST_NOTE_SECONDS for note in query.notes)


def _is_long(query: Melody, windows: list[Melody]) -> bool:
    """Tell whether a melody has a break, or is so much longer than its windows that they are worth searching for."""
    if any(not note.pitches and note.seconds >= _SETTINGS.break_seconds for note in query.notes):
        return True
    if len(query.notes) < _SETTINGS.long_query_notes:
        return False
    mean_share = float(np.mean([window.seconds / query.seconds for window in windows]))
    return mean_share * _SETTINGS.long_query_windows <= 1


def _windows(query: Melody) -> Iterator[Melody]:
    """Cut a melody into phrases at its long rests, and each phrase into overlapping windows.

    Lengths are judged at the melody's likeliest tempo.
    """
    times = np.cumsum([0, *(note.seconds for note in query.notes)])
    # `sounding` has the positions of the notes that are not rests. The arrays below have an entry for each.
    sounding = np.flatnonzero([bool(note.pitches) for note in query.notes])
    starts = times[sounding]
    ends = times[sounding + 1]
    intervals = np.diff(query.pitches, prepend=query.pitches[0])
    changes = np.cumsum(np.abs(intervals) > _SETTINGS.least_change)

    pace = query.pace
    rests = (starts[1:] - ends[:-1]) * pace
    phrase_starts = np.flatnonzero(rests >= _SETTINGS.break_seconds) + 1
    for phrase in np.split(np.arange(len(sounding)), phrase_starts):
        positions = sounding[phrase]
        for first, last in _window_spans(starts[phrase] * pace, ends[phrase] * pace, changes[phrase]):
            offset = query.offset + float(times[positions[first]])
            with suppress(InputError):  # nearly all of the window's notes are optional
                yield query.excerpt(positions[first], positions[last] + 1, offset)


def _window_spans(starts: NDArray, ends: NDArray, changes: NDArray) -> Iterator[tuple[int, int]]:
    """Yield the first and the last note of each window of a phrase.

    Args:
        starts: ``[notes]``, in seconds.
        ends: ``[notes]``, in seconds.
        changes: ``[notes]``, the number of changes of pitch up to each.

    Both are positions among the phrase's notes, and the last note is inside the window.
    """
    final = len(starts) - 1
    first = 0
    while True:
        enough_changes = changes.searchsorted(changes[first] + _SETTINGS.window_changes)
        enough_time = ends.searchsorted(starts[first] + _SETTINGS.window_seconds)
        limit_by_notes = first + _SETTINGS.most_window_notes - 1
        limit_by_time = ends.searchsorted(starts[first] + _SETTINGS.most_window_seconds)
        last = int(min(max(enough_changes, enough_time), limit_by_notes, limit_by_time, final))
        if changes[last] - changes[first] >= _SETTINGS.fewest_changes:
            yield first, last
        if last == final:
            return
        stride = max(1, round((last + 1 - first) / _SETTINGS.starts_in_a_window))
        first += min(stride, final - last)  # the last window ends with the phrase, and is as long as the one before


def _in_any_octave(melody: Melody) -> Melody:
    """Give each note three alternative pitches, an octave apart, for a melody that was typed without octaves.

    The middle octave is centred on the first note. The three together hold any tune that spans up to two.
    """
    lowest_of_middle = melody.pitches[0] - 6
    notes = [replace(note, pitches=_three_octaves(note.pitches, lowest_of_middle)) for note in melody.notes]
    return replace(melody, notes=tuple(notes))


def _three_octaves(pitches: tuple[float, ...], lowest_of_middle: float) -> tuple[float, ...]:
    """Move pitches into the octave that starts at ``lowest_of_middle``, and add copies an octave above and below."""
    middle = [lowest_of_middle + (pitch - lowest_of_middle) % 12 for pitch in pitches]
    above = [pitch + 12 for pitch in middle]
    below = [pitch - 12 for pitch in middle]
    return tuple(dict.fromkeys(middle + above + below))  # without repeats, and in order
