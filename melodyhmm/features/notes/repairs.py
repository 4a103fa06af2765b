"""Prepare what was heard for matching: leave out the background, join repeated notes, and repair octaves.

A transcription that a user reads has none of this, since real music has soft notes, repeated ones and wide leaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.voices import Voice

_LONGEST_GAP_SECONDS = 1.0  # after a longer silence, the same pitch is a new note
_LOUD_PERCENTILE = 90  # this percentile of the voiced frames' loudness is taken as the loudness of the notes
_QUIETEST = 56  # half decibels; a frame so far under the notes' loudness is background


@dataclass(frozen=True)
class _RepairSettings:
    """The hand-set numbers of the two repairs of octaves. Intervals are in semitones."""

    # An octave slip is the tracker's mistake in a single note.
    slip_context: int = 4  # notes to either side, whose median says where the tune is
    fewest_in_context: int = 3  # notes; the median of fewer says nothing
    slip_from_median: float = 10.5  # a slip is farther from the median: nearly an octave, since the tune moves too
    slip_from_neighbours: float = 7.5  # a slip is farther than this from both neighbours, as tunes often leap a fifth

    # A change of register is the singer's, and lasts for several notes.
    fewest_in_register: int = 3  # at least so many notes must be moved, and as many must stay
    most_in_hum: int = 120  # notes; a longer query is left as it is
    least_break: float = 4.5  # the register changes only at a leap that is wider than this
    most_breaks: int = 24  # every pair of such leaps is tried, so only the last so many are kept
    added_travel: float = 2  # how much the repair may add to the sum of all intervals
    narrower: float = 0.75  # the share of its spread to which the repair must narrow the tune


_REPAIRS = _RepairSettings()


def foreground(pitch: NDArray, loudness: NDArray, quietest: int = _QUIETEST) -> NDArray:
    """Take breaths, echoes and other sounds that are far quieter than the notes out of a solo's pitch curve.

    Args:
        pitch: ``[frames]`` MIDI numbers, with NaN wherever a frame is unvoiced.
        loudness: ``[frames]`` half decibels.
        quietest: A frame becomes unvoiced if it lies so many half decibels under the loud frames.
    """
    is_voiced = ~np.isnan(pitch)
    if not is_voiced.any():
        return pitch
    loud = np.percentile(loudness[is_voiced], _LOUD_PERCENTILE)
    return np.where(loudness > loud - quietest, pitch, np.nan)


def without_repeats(voice: Voice, same_note: float) -> Voice:
    """Join each note to the one before if they are fewer than ``same_note`` semitones apart, at their mean pitch.

    The note matchers join a written tune's repeated notes too, since a hum or a slur often hides them.
    """
    joined: list[tuple[float, float, float]] = []
    sounding = 0.0  # the seconds of the notes that make up the last of `joined`
    for start, end, pitch in zip(*(column.tolist() for column in voice), strict=True):
        length = end - start
        if joined and abs(pitch - joined[-1][2]) < same_note and start - joined[-1][1] < _LONGEST_GAP_SECONDS:
            start, _, earlier_pitch = joined.pop()
            pitch = (earlier_pitch * sounding + pitch * length) / (sounding + length)
            length += sounding
        joined.append((start, end, pitch))
        sounding = length
    return Voice(*np.array(joined, float).reshape(-1, 3).T)


def without_octave_slips(voice: Voice) -> Voice:
    """Repair single notes that the tracker put in the wrong octave.

    Such a note lies about an octave or more from the median of the notes around it, and far from both its neighbours.
    It is moved by whole octaves towards that median.

    Each note is judged against the others as they were heard, so one repair does not lead to another.
    """
    repaired = voice.pitches.copy()
    for index, pitch in enumerate(voice.pitches):
        context = _pitches_around(voice.pitches, index, _REPAIRS.slip_context)
        if len(context) < _REPAIRS.fewest_in_context:
            continue
        distance = pitch - np.median(context)
        if abs(distance) > _REPAIRS.slip_from_median:
            neighbours = _pitches_around(voice.pitches, index, 1)
            if np.abs(neighbours - pitch).min() > _REPAIRS.slip_from_neighbours:
                repaired[index] -= 12 * round(distance / 12)
    return voice._replace(pitches=repaired)


def _pitches_around(pitches: NDArray, index: int, reach: int) -> NDArray:
    """Return the pitches of up to ``reach`` notes to either side of one note, without its own."""
    before = pitches[max(0, index - reach) : index]
    after = pitches[index + 1 : index + 1 + reach]
    return np.concatenate((before, after))


def in_one_register(voice: Voice) -> Voice | None:
    """Undo the change of octave that a singer makes when the tune leaves their range.

    One run of notes is moved by an octave, and the run that leaves the most compact tune is chosen.

    Returns:
        The repaired notes, or ``None`` if no move makes the tune much narrower without adding to its leaps.
    """
    pitches = voice.pitches
    if not 2 * _REPAIRS.fewest_in_register <= len(pitches) <= _REPAIRS.most_in_hum:
        return None
    best = min(_register_changes(pitches), key=_roughness, default=pitches)
    is_as_smooth = _travel(best) < _travel(pitches) + _REPAIRS.added_travel
    is_narrower = best.std() < _REPAIRS.narrower * pitches.std()
    if is_as_smooth and is_narrower:
        return voice._replace(pitches=best)
    return None


def _register_changes(pitches: NDArray) -> Iterator[NDArray]:
    """Yield every candidate repair: a copy of ``pitches`` with one run of notes moved an octave down, or up.

    A run starts after a wide leap, and ends at a later one or at the tune's end.
    """
    after_leaps = np.flatnonzero(np.abs(np.diff(pitches)) > _REPAIRS.least_break) + 1
    breaks = [*after_leaps.tolist(), len(pitches)]
    for first, end in combinations(breaks[-_REPAIRS.most_breaks :], 2):
        if _REPAIRS.fewest_in_register <= end - first <= len(pitches) - _REPAIRS.fewest_in_register:
            for octave in (-12, 12):
                moved = pitches.copy()
                moved[first:end] += octave
                yield moved


def _roughness(pitches: NDArray) -> float:
    """Measure how wide and jumpy a tune is: the variance of its pitches plus the mean square of its intervals."""
    return pitches.var() + np.mean(np.diff(pitches) ** 2)


def _travel(pitches: NDArray) -> float:
    """Add up the sizes of a tune's intervals."""
    return np.abs(np.diff(pitches)).sum()
