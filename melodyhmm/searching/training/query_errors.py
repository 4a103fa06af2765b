"""The rank-order paper's model of faulty queries (section 6)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note
from melodyhmm.searching.models.rank_order import DURATION_STEPS_PER_OCTAVE

_PITCH_ERRORS = np.arange(-12, 13)
# Equation 16: binomial up to eleven semitones, with the mass of "no error" moved to the two octaves.
_PITCH_PROBABILITIES = np.array(
    [
        math.comb(22, 11) / 2**23 if abs(k) == 12 else math.comb(22, 11 + k) / 2**22 * (k != 0)
        for k in _PITCH_ERRORS.tolist()
    ]
)
_WIDEST_DURATION_ERROR = round(DURATION_STEPS_PER_OCTAVE)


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


def _wrong_pitch(note: Note, rng: Generator) -> Note:
    error = int(rng.choice(_PITCH_ERRORS, p=_PITCH_PROBABILITIES))
    return replace(note, pitches=tuple(pitch + error for pitch in note.pitches))


def _wrong_duration(note: Note, rng: Generator) -> Note:
    steps = int(rng.binomial(2 * _WIDEST_DURATION_ERROR, 0.5)) - _WIDEST_DURATION_ERROR  # equation 18
    return replace(note, seconds=min(note.seconds * 2 ** (steps / DURATION_STEPS_PER_OCTAVE), LONGEST_NOTE_SECONDS))


def with_errors(melody: Melody, rates: ErrorRates, rng: Generator) -> Melody:
    """Faults strike independently. The paper does not say what is inserted: here, a faulty copy of the note."""
    source, notes = melody.legato(merge_repeated=False).notes, list[Note]()
    for index, note in enumerate(source):
        wrong_pitch, wrong_duration, insertion, removal = rng.random(4) < rates
        played = _wrong_pitch(note, rng) if wrong_pitch else note
        played = _wrong_duration(played, rng) if wrong_duration else played
        can_spare = len(notes) + len(source) - index > 3
        notes += [] if removal and can_spare else [played]
        notes += [_wrong_duration(_wrong_pitch(note, rng), rng)] if insertion else []
    return replace(melody, notes=tuple(notes), repeats=())
