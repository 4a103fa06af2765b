"""Labels whose texts are pitches, such as ``E4``, ``E4-50c`` or ``63.5``."""

import re
from collections.abc import Iterable

import numpy as np

from melodyhmm.errors import InputError
from melodyhmm.io.labels.label import Label, stretches
from melodyhmm.io.typed import parse_pitch
from melodyhmm.io.voices import Voice

_RESTS = ("r", "rest", "sil")
_NUMBER = re.compile(r"[0-9]+(\.[0-9]*)?")
_HIGHEST_PITCH = 127


def pitch_in(text: str) -> float:
    """Read a MIDI number or a note's name, or raise ``InputError``."""
    if not _NUMBER.fullmatch(text):
        return parse_pitch(text)
    if float(text) > _HIGHEST_PITCH:
        raise InputError(f"a MIDI number is at most {_HIGHEST_PITCH}; a frequency in Hz must be converted")
    return float(text)


def notes_in(labels: Iterable[Label]) -> Voice:
    """Read labels as notes, in order and without the rests. One that is no pitch raises ``FileError``."""
    notes = []
    for label in stretches(labels):
        if label.text.lower() in _RESTS:
            continue
        try:
            notes.append((label.start, label.end, pitch_in(label.text)))
        except InputError as error:
            raise label.error(f"'{label.text}': {error}") from None
    return Voice(*np.array(sorted(notes), float).reshape(-1, 3).T)
