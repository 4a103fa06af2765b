"""The leading line of a track: its top voice, with written-out trills and tremolos as plain notes."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.io.voices import CHORD_SECONDS, Track, Voice

_ROLL_STEP_SECONDS, _LONGEST_ROLL_SECONDS, _ROLL_HELD_SECONDS = 0.085, 0.45, 0.06
_RINGING_REACH, _RINGING_SHARE, _WIDEST_USUAL_STEP = 5, 0.7, 4.5  # notes to each side; semitones
_DIP_SEMITONES, _DIP_SECONDS = 7, 1.2
_ACCOMPANIMENT_SEMITONES, _ACCOMPANIMENT_SECONDS = 10, 2.0  # further under the tune than its own thirds and sixths
_TRILL_SECONDS, _FEWEST_IN_A_TRILL = 0.1, 5
_TREMOLO_SECONDS, _FEWEST_IN_A_TREMOLO = 0.13, 4


def leading_line(track: Track) -> tuple[Voice, Voice]:
    """The line, and the track's other notes."""
    is_top = np.zeros(len(track.notes.starts), bool)
    is_top[top_voice(track.notes)] = True
    line = track.notes.pick(is_top)
    return line if track.channel is None else _without_ornaments(line), track.notes.pick(~is_top)


def top_voice(notes: Voice) -> NDArray:
    """The indices of the highest note of each chord, less those that are only accompaniment."""
    if (notes.ends[:-1] <= notes.starts[1:] + 1e-6).all():
        return np.arange(len(notes.starts))
    starts, ends, pitches = (column.tolist() for column in notes)
    tops, kept = _chord_tops(starts, ends, pitches), list[int]()
    for top, rings in zip(tops, _rings_on(notes.pick(np.array(tops))), strict=True):
        if kept and (fall := pitches[kept[-1]] - pitches[top]) > (12 if rings else 0):
            overlap = ends[kept[-1]] - starts[top]
            # Legato playing overlaps a little, and by steps rather than by wide leaps.
            slack = max(0.02 if fall > 9 else 0.12, 0.15 * (ends[kept[-1]] - starts[kept[-1]]))
            if overlap > slack or overlap > 0.9 * (ends[top] - starts[top]):
                continue
        kept.append(top)
    return _without_fillers(notes, np.array(kept, np.int64))


def _chord_tops(starts: list[float], ends: list[float], pitches: list[float]) -> list[int]:
    def rolls_on(first: int, to: int) -> bool:
        soon = starts[to] - starts[to - 1] < _ROLL_STEP_SECONDS and starts[to] - starts[first] < _LONGEST_ROLL_SECONDS
        leap, way = pitches[to] - pitches[to - 1], pitches[to - 1] - pitches[first]
        held = min(ends[first], ends[to - 1]) > starts[to] + _ROLL_HELD_SECONDS
        return soon and held and leap * way >= 0 and abs(leap) > (2.5 if way == 0 else 0.5)

    tops, first = [], 0
    while first < len(starts):
        last, together_until = first + 1, min(starts[first] + CHORD_SECONDS, ends[first] - 1e-6)
        while last < len(starts) and (starts[last] < together_until or rolls_on(first, last)):
            last += 1
        tops.append(max(range(first, last), key=pitches.__getitem__))
        first = last
    return tops


def _rings_on(tops: Voice) -> list[bool]:
    """Where nearly all notes outlast the next onset and still move like a tune, as on a harp, lengths say nothing."""
    if len(tops.starts) < 3:
        return [False] * len(tops.starts)
    rows = np.stack((tops.ends[:-1] - tops.starts[1:] > 0.05, np.abs(np.diff(tops.pitches)) < _WIDEST_USUAL_STEP))
    padded = np.pad(rows, ((0, 0), (_RINGING_REACH + 1, _RINGING_REACH)), "reflect")
    outlasting, stepping = sliding_window_view(padded, 2 * _RINGING_REACH + 1, 1).mean(2)
    return ((outlasting > _RINGING_SHARE) & (stepping > 0.4)).tolist()


def _without_fillers(notes: Voice, kept: NDArray) -> NDArray:
    """Leave out the accompaniment that shows between a detached tune's notes."""
    line, others = notes.pick(kept), notes.pick(np.delete(np.arange(len(notes.starts)), kept))
    above = line.pick((line.starts.searchsorted(others.starts + CHORD_SECONDS) - 1).clip(0))
    depth = above.pitches - others.pitches
    doubles = (depth % 12 == 0) & (np.abs(above.ends - others.ends) < 2 * CHORD_SECONDS)
    below = others.pick((depth >= _ACCOMPANIMENT_SEMITONES) & ~doubles)
    before = _highest(line, line.starts - _DIP_SECONDS, line.starts)
    after = _highest(line, line.starts, line.starts + _DIP_SECONDS)
    ceiling = _highest(below, line.starts - _ACCOMPANIMENT_SECONDS, line.starts + _ACCOMPANIMENT_SECONDS)
    return kept[(np.minimum(before, after) - line.pitches < _DIP_SEMITONES) | (line.pitches > ceiling + 2)]


def _highest(notes: Voice, lows: NDArray, highs: NDArray) -> NDArray:
    """The highest pitch that starts in each stretch, or minus infinity."""
    firsts, lasts = notes.starts.searchsorted(lows), notes.starts.searchsorted(highs, "right")
    found = np.maximum.reduceat(np.r_[notes.pitches, -np.inf], np.column_stack((firsts, lasts)).ravel())[::2]
    return np.where(firsts < lasts, found, -np.inf)


def _without_ornaments(line: Voice) -> Voice:
    gaps, steps = np.diff(line.starts), np.diff(line.pitches)
    if np.count_nonzero(gaps < _TREMOLO_SECONDS) < _FEWEST_IN_A_TREMOLO - 1:
        return line
    joined, pitches = np.zeros(len(line.starts), bool), line.pitches.copy()  # to the note before
    shakes = (gaps < _TRILL_SECONDS) & (np.abs(np.abs(steps) - 1.5) < 1)
    for first, last in _runs(shakes[:-1] & shakes[1:] & (np.abs(steps[:-1] + steps[1:]) < 0.3)):
        if last + 2 - first >= _FEWEST_IN_A_TRILL:
            last += 2 - (last + 1 < len(gaps) and gaps[last + 1] > 2 * _TRILL_SECONDS)  # a long one is the next note
            joined[first + 1 : last], pitches[first] = True, min(pitches[first : first + 2])
    repeats = (gaps < _TREMOLO_SECONDS) & (np.abs(steps) < 0.3)
    # In a tremolo passage every note is struck again, though a short one only once.
    for first, last in _runs(repeats | ((gaps < _TREMOLO_SECONDS) & np.r_[False, repeats[:-1]])):
        if any(end - start >= _FEWEST_IN_A_TREMOLO - 1 for start, end in _runs(repeats[first:last])):
            joined[first + 1 : last + 1] |= repeats[first:last]
    firsts = np.flatnonzero(~joined)
    return Voice(line.starts[firsts], np.maximum.reduceat(line.ends, firsts), pitches[firsts])


def _runs(marks: NDArray) -> list[tuple[int, int]]:
    """The first index of each run of true values, and the one after its last."""
    return list(pairwise(np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()))[::2]
