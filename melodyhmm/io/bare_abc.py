"""Recognising ABC that was pasted without its header, where typed notes were expected.

The two can look alike, but in ``G2 A2 | B4`` ABC's digits are lengths, where those of typed notes are octaves.
"""

import re
from collections.abc import Callable
from itertools import pairwise

from melodyhmm.errors import InputError
from melodyhmm.io.notation.abc.music import TOKEN
from melodyhmm.io.notation.abc.tune import read_abc
from melodyhmm.io.notation.bars import Bar
from melodyhmm.io.notation.playing import play
from melodyhmm.io.tune_choice import tune_of
from melodyhmm.melody import Melody

_ASSUMED_HEADER = ("L:1/8", "K:C")
_MOST_JUDGED_CHARACTERS = 100_000
_STANDARD_SYMBOLS = frozenset("~HLMOPSTuv")  # the letters that stand for signs in every ABC tune
_MIDDLE_C = 60
_OCTAVE = 12  # semitones

_CHORD_SYMBOL = re.compile(r'"[^"]*"')
_ABC_FILLER = re.compile(r"[\s().\\y]")  # spaces, slurs, staccato dots, line continuations and spacers
_TYPED_LENGTH = re.compile(r"\w:[0-9.]")
_NOTE_BEGINNING_A_WORD = re.compile(r"\b[A-Ga-g]")
_NOTE_WITHOUT_DIGIT = re.compile(r"[A-Ga-g](?![0-9b])")
_ONLY_IN_ABC = re.compile(
    r"""
      [A-Ga-gz] [0-9,']* [A-Gac-gz]     # two notes with no space between, but for b: Bb is a typed note
    | [\^_=] [A-Ga-g]                   # an accidental before its note
    | [A-Ga-g] ['/><]                   # an octave mark, a halved length or a broken rhythm
    | ~                                 # a roll
    | \(3                               # a triplet
    """,
    re.VERBOSE,
)


def bare_abc(text: str, read_as_typed: Callable[[], Melody]) -> Melody | None:
    """Read a text as ABC in the key of C, if it is more likely to be ABC than typed notes.

    A text that can be read both ways is ABC only if its bars are of equal length and it would be a strange tune as
    typed notes. One that fails as typed notes is ABC only if it has a sign that only ABC uses.

    Args:
        text: What the user typed or pasted.
        read_as_typed: Reads the same text as typed notes, or raises ``InputError``. It is called only if the text is
            valid ABC.

    Returns:
        The tune, or ``None`` if the text is not ABC.
    """
    music = _CHORD_SYMBOL.sub("", text[:_MOST_JUDGED_CHARACTERS])
    if not _could_be_abc(music):
        return None
    try:
        score = read_abc([*_ASSUMED_HEADER, *text.splitlines()])
        tune = tune_of(text, play(score, 1).tracks)
    except InputError:
        return None

    try:
        typed_pitches = read_as_typed().pitches
    except InputError:
        # The text may still be typed notes with a mistake, which the user should be told of.
        return tune if _ONLY_IN_ABC.search(music) else None

    # In typed notes, a stroke with no space beside it is a choice of pitches.
    has_bar_lines = " |" in music or "| " in music
    if has_bar_lines and _has_equal_bars(score.systems[0]) and _is_odd_as_typed(music, typed_pitches):
        return tune
    return None


def _could_be_abc(music: str) -> bool:
    """Check whether a text has a bar line, and nothing that is foreign to ABC."""
    if "|" not in music or _TYPED_LENGTH.search(music):
        return False
    symbols = {token[0] for token in TOKEN.finditer(music) if token.lastgroup == "symbol"}
    between_tokens = TOKEN.sub("", music)
    unexplained = _ABC_FILLER.sub("", between_tokens)
    return symbols <= _STANDARD_SYMBOLS and not unexplained


def _has_equal_bars(bars: list[Bar]) -> bool:
    """Check whether there are several bars of one length. Among four or more, the first and the last may differ."""
    lengths = [round(bar.length, 3) for bar in bars]
    if len(lengths) > 3:
        lengths = lengths[1:-1]
    return len(lengths) > 1 and len(set(lengths)) == 1


def _is_odd_as_typed(music: str, typed_pitches: list[float]) -> bool:
    """Check whether a text would be strange as typed notes, which suggests that it is ABC.

    Args:
        music: The text, without its chord symbols.
        typed_pitches: The MIDI numbers that it gives when it is read as typed notes.
    """
    # ABC writes its upper octave in lower case.
    cases = {letter.islower() for letter in _NOTE_BEGINNING_A_WORD.findall(music)}
    if len(cases) > 1:
        return True
    # Lengths that are taken for octaves give wild leaps, or a very low tune in which only some notes have an octave.
    widest_leap = max(abs(later - earlier) for earlier, later in pairwise(typed_pitches))
    if widest_leap > _OCTAVE:
        return True
    is_low = max(typed_pitches) < _MIDDLE_C and "2" in music
    return is_low and _NOTE_WITHOUT_DIGIT.search(music) is not None
