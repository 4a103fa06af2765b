"""Recognising ABC that was pasted without its header, where typed notes were expected.

The two can look alike, but in ``G2 A2 | B4`` ABC's digits are lengths, where those of typed notes are octaves. No one
sign tells them apart in every tune. So a text is read both ways, and the less surprising reading wins. *Surprise* is
minus the log of a probability, in nats, and so it adds up over the signs.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from melodyhmm.errors import InputError
from melodyhmm.io.lilypond import looks_like_lilypond
from melodyhmm.io.notation.abc.music import TOKEN
from melodyhmm.io.notation.abc.tune import read_abc
from melodyhmm.io.notation.playing import play
from melodyhmm.io.tune_choice import tune_of
from melodyhmm.melody import Melody


@dataclass(frozen=True)
class _Surprises:
    """The hand-set surprise of each sign, in nats."""

    abc: float = 3.0  # that a text is ABC at all, so that one which says little stays typed notes
    mistake: float = 5.0  # a sign that the notation does not have
    staff_step: float = 0.55  # each line or space that the tune moves by
    change_of_style: float = 3.5  # typed notes change their case, or begin or cease to have commas between them
    choice: float = 1.0  # a stroke with no space beside it, which in typed notes is a choice of pitches
    bars_add_up: float = 4.0  # typed octaves, taken as lengths, make bars of different numbers of notes equally long
    uneven_bars: float = 2.0  # the bars of ABC differ in length


_SURPRISES = _Surprises()
# How common each length is in ABC, and each octave as the middle of a typed tune.
_LENGTH_SHARES = {None: 0.52, 2: 0.29, 3: 0.07, 4: 0.08, 6: 0.02, 8: 0.01}
_OCTAVE_SHARES = {2: 0.03, 3: 0.15, 4: 0.6, 5: 0.2, 6: 0.02}
_RARE_SHARE = 0.002  # of any that these two leave out
# People mostly type the octave of every note or of none, where the lengths of a tune are mixed.
_HAS_OCTAVE_SHARES = {True: 0.5, False: 0.5}
_OCTAVE_HABIT_NOTES = 0.5
_LENGTH_HABIT_NOTES = 6.0

_ASSUMED_HEADER = ("L:1/8", "K:C")
_MOST_JUDGED_CHARACTERS = 100_000
_FEWEST_UNBARRED_NOTES = 6  # Fewer notes with no bar line may as well be a word, or the name of a missing file.
_MOST_FOREIGN_SIGNS_A_NOTE = 0.1
_LETTERS = "cdefgab"
_STEPS_IN_AN_OCTAVE = len(_LETTERS)
_MIDDLE_OCTAVE = 4

# What may be left of a header, and comments. A typed rest is ``R:1``, and ABC's rhythm is ``R:reel``.
_FIELD_OR_COMMENT = re.compile(r"^[ \t]*(?:[KLMPQTXZw]:|R:[ \t]*[A-Za-z]).*|\[[KLMQ]:[^\]]{0,40}\]|%.*", re.MULTILINE)
_WORDS = re.compile(r'"[^"]*"|![^!\s|]{1,40}!')  # chord symbols and decorations
_ABC_FILLER = re.compile(r"[\s().\\y!$`]")  # spaces, slurs, staccato dots, line breaks and spacers
_DECORATION = re.compile(r"[~HLMOPSTuv](?=\S)(?![0-9#b|])")  # A letter that stands alone may be the German note H.
_BOW_OR_ROLL = re.compile(r"(?:\b[uv]|~)[\^_=]?[A-Ga-g]")
_TYPED_LENGTH = re.compile(r"[A-Za-z#][0-9]?:[0-9.]")
_TYPED_FLAT = re.compile(r"(?<=\b[A-Ga-g])b(?=[0-9]?\b)")
_NOTE = re.compile(r"(?P<letter>[A-Ga-g])(?P<marks>[,']*)(?P<number>[0-9]{0,2})")
_CHOICE = re.compile(r"\w\|[A-Ga-g]")
_ONLY_IN_ABC = re.compile(
    r"""
      [A-Ga-g] [,']* [0-9]* (?=[A-Ga-g]) (?<!,)     # two notes with nothing between them
    | [A-Ga-g] ,+ (?=[0-9])                         # a length after a comma
    | [\^_=] (?=[A-Ga-g])                           # an accidental before its note
    | [A-Ga-g] [0-9]* ['/><]                        # an octave mark, a halved length or a broken rhythm
    | [~z]                                          # a roll or a rest
    | \(3                                           # a triplet
    """,
    re.VERBOSE,
)


class _Letter(NamedTuple):
    """A note as it stands in the text, before it is known what its number means."""

    step: int  # lines and spaces above C
    is_lower_case: bool
    marks: str  # the commas and apostrophes after it
    number: int | None


def bare_abc(text: str) -> Melody | None:
    """Read a text as ABC in the key of C, or return ``None`` if it is more likely to be typed notes."""
    if not _is_likelier_abc(text[:_MOST_JUDGED_CHARACTERS]):
        return None
    lines = [line.partition("%")[0].strip() for line in text.splitlines()]
    try:
        score = read_abc([*_ASSUMED_HEADER, *lines])
        return tune_of(text, play(score, 1).tracks)
    except InputError:
        return None


def _is_likelier_abc(text: str) -> bool:
    """Check whether a text is less surprising as ABC than as typed notes."""
    music, word_count = _WORDS.subn("", text)
    music, field_count = _FIELD_OR_COMMENT.subn("", music)
    if _TYPED_LENGTH.search(music):
        return False
    # Bb is one typed note or two of ABC. Without its flat, it speaks for neither.
    music = _TYPED_FLAT.sub("", music)
    between_bar_lines = [_letters_in(bar) for bar in music.split("|")]
    bars = [letters for letters in between_bar_lines if letters]
    letters = [letter for bar in bars for letter in bar]
    foreign_count = _count_foreign_signs(music)
    if not letters or foreign_count > _MOST_FOREIGN_SIGNS_A_NOTE * len(letters):
        return False
    # No slip in typing notes gives such signs.
    if len(bars) > 1 and (word_count or _BOW_OR_ROLL.search(music)):
        return True
    bars = _full_bars(bars)
    if field_count == 0 and _must_stay_typed(music, bars):
        return False

    as_abc = _surprise_as_abc(letters) + _SURPRISES.mistake * foreign_count
    as_typed = _surprise_as_typed(letters) + _SURPRISES.choice * len(_CHOICE.findall(music))
    as_typed += _SURPRISES.mistake * (field_count + len(_ONLY_IN_ABC.findall(music)))
    if _add_up(bars):
        as_typed += _SURPRISES.bars_add_up
    elif not _are_even(bars):
        as_abc += _SURPRISES.uneven_bars
    return as_abc < as_typed


def _letters_in(music: str) -> list[_Letter]:
    """List the notes of a text, without their accidentals."""
    letters = []
    for note in _NOTE.finditer(music):
        step = _LETTERS.index(note["letter"].lower())
        number = int(note["number"]) if note["number"] else None
        letters.append(_Letter(step, note["letter"].islower(), note["marks"], number))
    return letters


def _count_foreign_signs(music: str) -> int:
    """Count the characters that mean nothing in ABC, such as ``#`` and most letters of do-re-mi."""
    undecorated = _DECORATION.sub("", music)
    symbol_count = sum(token.lastgroup == "symbol" for token in TOKEN.finditer(undecorated))
    between_tokens = TOKEN.sub("", undecorated)
    return symbol_count + len(_ABC_FILLER.sub("", between_tokens))


def _must_stay_typed(music: str, bars: list[list[_Letter]]) -> bool:
    """Check whether a text is too plain to be taken for ABC, or is LilyPond, of which its writer should be told."""
    is_one_case = music.isupper() or music[1:].islower()
    has_only_letters = re.fullmatch(r"[A-Ga-g\s|\]]*", music) is not None
    if "|" not in music:
        if len(bars[0]) < _FEWEST_UNBARRED_NOTES or (is_one_case and has_only_letters):
            return True
    elif is_one_case and has_only_letters and not _ONLY_IN_ABC.search(music):
        return True
    # LilyPond has no capitals, and its digits divide a whole note, so they do not fill bars as ABC's do.
    words = music.replace("|", " ").replace("]", " ").split()
    return music.islower() and looks_like_lilypond(words) and not _add_up(bars)


def _length(bar: list[_Letter]) -> int:
    """Add up the numbers in a bar as ABC's lengths."""
    return sum(letter.number or 1 for letter in bar)


def _full_bars(bars: list[list[_Letter]]) -> list[list[_Letter]]:
    """Leave out a first or last bar that is shorter than its neighbour, since a tune may start and end within a bar."""
    if len(bars) > 2 and _length(bars[0]) < _length(bars[1]):
        bars = bars[1:]
    if len(bars) > 2 and _length(bars[-1]) < _length(bars[-2]):
        bars = bars[:-1]
    return bars


def _are_even(bars: list[list[_Letter]]) -> bool:
    """Check whether all bars have the same length as ABC."""
    return len({_length(bar) for bar in bars}) == 1


def _add_up(bars: list[list[_Letter]]) -> bool:
    """Check whether bars have the same length as ABC, although they have different numbers of notes."""
    return _are_even(bars) and len({len(bar) for bar in bars}) > 1


def _surprise_as_abc(letters: list[_Letter]) -> float:
    """Measure how strange a tune the notes are if their case and marks give octaves, and their numbers lengths."""
    steps = []
    for letter in letters:
        octave = letter.is_lower_case + letter.marks.count("'") - letter.marks.count(",")
        steps.append(_STEPS_IN_AN_OCTAVE * octave + letter.step)
    lengths = [letter.number for letter in letters]
    return _SURPRISES.abc + _surprise_of_moves(steps) + _surprise_of_habit(lengths, _LENGTH_SHARES, _LENGTH_HABIT_NOTES)


def _surprise_as_typed(letters: list[_Letter]) -> float:
    """Measure how strange a tune, and how strangely written, the notes are if their numbers are octaves."""
    steps: list[int] = []
    for letter in letters:
        if letter.number is not None:
            octave = letter.number
        elif steps:
            octave = round((steps[-1] - letter.step) / _STEPS_IN_AN_OCTAVE)  # the nearest to the note before
        else:
            octave = _MIDDLE_OCTAVE
        steps.append(_STEPS_IN_AN_OCTAVE * octave + letter.step)
    middle_octave = median_low(steps) // _STEPS_IN_AN_OCTAVE
    surprise = _surprise_of_moves(steps) - math.log(_OCTAVE_SHARES.get(middle_octave, _RARE_SHARE))

    # The first note often differs from the rest: it alone may have an octave, and a phone gives it a capital.
    later = letters[1:]
    has_octaves = [letter.number is not None for letter in later]
    surprise += _surprise_of_habit(has_octaves, _HAS_OCTAVE_SHARES, _OCTAVE_HABIT_NOTES)
    changes = sum(one.is_lower_case != other.is_lower_case for one, other in pairwise(later))
    changes += sum(one.marks != other.marks for one, other in pairwise(letters[:-1]))  # no comma follows the last
    return surprise + _SURPRISES.change_of_style * changes


def _surprise_of_moves(steps: list[int]) -> float:
    """Measure how strange it is that a tune moves so far, from the staff position of each of its notes."""
    return _SURPRISES.staff_step * sum(abs(later - earlier) for earlier, later in pairwise(steps))


def _surprise_of_habit(values: Iterable[Hashable], shares: Mapping, habit_notes: float) -> float:
    """Measure how strange a series of values is, if a value gets likelier each time that it occurs (Pólya's urn).

    Args:
        values: One for each note.
        shares: How likely each value is at first.
        habit_notes: The number of notes after which what a text has shown counts as much as ``shares``.
    """
    seen: Counter[Hashable] = Counter()
    surprise = 0.0
    for earlier_notes, value in enumerate(values):
        weight = seen[value] + habit_notes * shares.get(value, _RARE_SHARE)
        surprise -= math.log(weight / (earlier_notes + habit_notes))
        seen[value] += 1
    return surprise
