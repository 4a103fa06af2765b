"""Add random errors to a melody, to imitate a faulty query.

The model is that of section 6 of the rank-order report (Nokia report NRC-TR-2007-013), whose equations are cited here.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note
from melodyhmm.searching.models.rank_order import DURATION_STEPS_PER_OCTAVE

# A duration is wrong by at most about an octave, in the report's steps.
_WIDEST_DURATION_ERROR = round(DURATION_STEPS_PER_OCTAVE)
# No note is removed from a query that would then have fewer notes than the model needs.
_FEWEST_NOTES = 3


class ErrorRates(NamedTuple):
    """The probability, for each note, of each fault."""

    pitch: float
    duration: float
    insertion: float
    removal: float


LEVELS = {  # table 1
    "low": ErrorRates(0.05, 0.0833, 0.033, 0.033),
    "medium": ErrorRates(0.1, 0.166, 0.067, 0.067),
    "high": ErrorRates(0.15, 0.25, 0.1, 0.1),
}


def _pitch_error_probability(semitones: int) -> float:
    """Return the probability that a wrong pitch is off by so many semitones, from -12 to 12 (equation 16).

    Errors of up to eleven semitones follow a binomial of 22 trials that is centred on zero. Its mass at zero, which
    would be no error, is split between the octave above and the octave below.
    """
    if semitones == 0:
        return 0.0
    if abs(semitones) == 12:
        return math.comb(22, 11) / 2**23
    return math.comb(22, 11 + semitones) / 2**22


_PITCH_ERRORS = np.arange(-12, 13)
_PITCH_PROBABILITIES = np.array([_pitch_error_probability(semitones) for semitones in _PITCH_ERRORS.tolist()])


def _wrong_pitch(note: Note, rng: Generator) -> Note:
    """Move a note by a random number of semitones."""
    error = int(rng.choice(_PITCH_ERRORS, p=_PITCH_PROBABILITIES))
    return replace(note, pitches=tuple(pitch + error for pitch in note.pitches))


def _wrong_duration(note: Note, rng: Generator) -> Note:
    """Stretch a note by a random number of steps, which is binomial as in equation 18."""
    steps = int(rng.binomial(2 * _WIDEST_DURATION_ERROR, 0.5)) - _WIDEST_DURATION_ERROR
    seconds = note.seconds * 2 ** (steps / DURATION_STEPS_PER_OCTAVE)
    return replace(note, seconds=min(seconds, LONGEST_NOTE_SECONDS))


def with_errors(melody: Melody, rates: ErrorRates, rng: Generator) -> Melody:
    """Make a faulty copy of a melody, in which each fault strikes each note independently.

    The report does not say what is inserted. Here, it is a copy of the note with a wrong pitch and a wrong duration.
    """
    source = melody.legato(merge_repeated=False).notes
    notes: list[Note] = []
    for index, note in enumerate(source):
        has_wrong_pitch, has_wrong_duration, has_insertion, is_removed = rng.random(4) < rates
        played = note
        if has_wrong_pitch:
            played = _wrong_pitch(played, rng)
        if has_wrong_duration:
            played = _wrong_duration(played, rng)
        notes_to_come = len(source) - index - 1
        can_spare = len(notes) + notes_to_come >= _FEWEST_NOTES
        if not (is_removed and can_spare):
            notes.append(played)
        if has_insertion:
            notes.append(_wrong_duration(_wrong_pitch(note, rng), rng))
    return replace(melody, notes=tuple(notes), repeats=())
