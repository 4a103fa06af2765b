"""Recognising LilyPond, which is not supported, so that it is not misread as typed notes.

LilyPond's ``g4 c8`` is also valid as typed notes, but its digits are lengths, where those of typed notes are octaves. A
text is taken for LilyPond if it uses LilyPond's own signs, or if no tune would have such octaves.
"""

import re
from itertools import pairwise

from melodyhmm.io.notation.bars import SEMITONES

_LILYPOND_NOTE = re.compile(
    r"""
    (?: (?P<letter>[a-g]) (?:[ei]s|[#b])? | r )     # a note with its accidental, or a rest
    (?P<octave_marks>'*)
    (?P<length>1|2|4|8|16|32|)
    (?P<dots>\.*)
    """,
    re.VERBOSE,
)
_ONLY_IN_TYPED_NOTES = re.compile(
    r"""
      [:=]                          # a length or a tempo
    | [a-g#] [3567] (?![0-9])       # an octave that could not be a length
    | [0-9] c                       # cents
    """,
    re.IGNORECASE | re.VERBOSE,
)
_MOST_OTHER_WORDS = 2  # the most words that need not be LilyPond notes, such as a command's arguments
_WIDEST_LEAP = 19  # the widest leap that a tune is expected to have, in semitones
_OCTAVE = 12  # semitones
_IMPOSSIBLE_OCTAVE = 8  # No tune lies wholly in this octave or above.


def looks_like_lilypond(words: list[str]) -> bool:
    """Check whether the words of a text, without its bar lines, are LilyPond and not typed notes."""
    words = [word for word in words if word not in ("{", "}") and not word.startswith("\\")]
    matches = [_LILYPOND_NOTE.fullmatch(word.lower()) for word in words]
    notes = [match for match in matches if match]
    if len(notes) < max(2, len(words) - _MOST_OTHER_WORDS):
        return False
    if any(_ONLY_IN_TYPED_NOTES.search(word) for word in words):
        return False
    if any(_is_only_lilypond(note) for note in notes):
        return True

    # These are the pitches, in semitones above C0, that the digits would give if they were octaves.
    pitches = [_OCTAVE * int(note["length"]) + SEMITONES[note["letter"]] for note in notes if note["length"]]
    widest_leap = max((abs(later - earlier) for earlier, later in pairwise(pitches)), default=0)
    # LilyPond is written in lower case, so a text with capitals needs more evidence.
    if not all(word.islower() for word in words):
        return widest_leap > _WIDEST_LEAP + _OCTAVE
    return widest_leap > _WIDEST_LEAP or min(pitches, default=0) >= _IMPOSSIBLE_OCTAVE * _OCTAVE


def _is_only_lilypond(note: re.Match[str]) -> bool:
    """Check whether a note has what no typed note has: octave marks, dots, two digits, or a digit on a rest."""
    is_numbered_rest = note["length"] and not note["letter"]
    return bool(note["octave_marks"] or note["dots"] or len(note["length"]) > 1 or is_numbered_rest)
