"""Music as it is written, in the form that every reader of scores returns.

Offsets and lengths are in quarter notes, and pitches are MIDI numbers as they sound. A *pass* is one time through a
repeat, counted from 1, and an *ending* is bars that are played only on certain passes. A *signpost* is a segno, a coda,
a Fine or the like, and a *jump* is a da capo or a dal segno.
"""

import re
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

SEMITONES = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}  # the semitones above C of each letter
MOST_VOICES = 16  # the most voices on a staff. Any more become chords of the last.
MOST_NOTES = 2_000_000  # the most notes in a file, with its repeats written out
TOO_MANY_NOTES = f"too many notes: the limit is {MOST_NOTES:,} a file, with its repeats"
ROUNDING_QUARTERS = 1e-6  # Offsets that are this close are the same.


class Signpost(Enum):
    """A sign or an instruction that steers the player through a piece, other than a repeat sign."""

    # These are places to go to, at the start of their bar.
    SEGNO = auto()
    CODA = auto()
    # These take effect at the end of their bar.
    DA_CAPO = auto()
    DAL_SEGNO = auto()
    TO_CODA = auto()
    FINE = auto()


JUMPS = frozenset((Signpost.DA_CAPO, Signpost.DAL_SEGNO))
_DESTINATIONS = frozenset((Signpost.SEGNO, Signpost.CODA))

# The signs as words, from Unicode's musical symbols and from SMuFL.
_SIGNS_AS_WORDS = str.maketrans({"\U0001d10b": "segno", "\ue047": "segno", "\U0001d10c": "coda", "\ue048": "coda"})
_NOT_A_LETTER = re.compile("[^a-z]")
# These match the letters of a direction, with all else taken out. A coda may be both named and drawn.
_JUMP_WORDS = re.compile(
    r"""
    (?: men[a-z]+? | min[a-z]+? | scherzo | march | marcia )?       # the movement, as in "Menuetto D.C."
    (?: dc | dacapo | (?P<to_segno> ds | d[ae]ls[ei]gno ) )
    (?: al | alla | fine? | coda | segno | sin | sino | e | poi | la        # where to stop,
      | con | senza | rep | rip | replica | repetizione | ripetizione       # and whether to repeat
    )*
    """,
    re.VERBOSE,
)
_OTHER_WORDS = {
    Signpost.SEGNO: re.compile("segno"),
    Signpost.TO_CODA: re.compile("(to|da|al|alla)(coda)+"),
    Signpost.CODA: re.compile("(coda)+"),
    Signpost.FINE: re.compile("fine?"),
}
_LONGEST_DIRECTION = 48  # characters
_CODA_REACH = 8  # the most bars from a jump to the start of its coda

_PASS_RANGE = re.compile(r"([0-9]{1,2})[0-9]*(?:-([0-9]{1,2}))?")
_BEAT_COUNT = re.compile("[0-9]{1,3}")
_BEAT_UNIT = re.compile(r"\s*([1-9][0-9]{0,2})")


class WrittenNote(NamedTuple):
    """A note in a bar.

    Attributes:
        part: Its part, counted from 1 at the top of the score.
        line: Its voice in that part.
        offset: The quarter notes from the start of the bar.
        length: Its length in quarter notes.
        pitch: The MIDI number that sounds.
        tied: Whether it is tied to the next note of its pitch.
    """

    part: int
    line: int
    offset: float
    length: float
    pitch: float
    tied: bool


@dataclass
class Bar:
    """A bar, or as much of one as lies on one side of a repeat sign.

    Attributes:
        number: The number by which a player would know it.
        length: Its length in quarter notes.
        notes: Its notes, in any order.
        tempos: The tempos that are set in it, in quarter notes a minute, by their offset.
        opens_repeat: Whether a repeat begins with it.
        repeat_passes: How many times in all the repeat that ends with it is played, or 0 if none ends here.
        follows_double_bar: Whether a double bar line comes before it.
        endings: The passes of a repeat on which it is played. If there are none, it is played on all.
        signposts: The signs and jumps that it has.
        section: The name of the section that begins with it, if one does.
    """

    number: int = 0
    length: float = 0.0
    notes: list[WrittenNote] = field(default_factory=list)
    tempos: dict[float, float] = field(default_factory=dict)
    opens_repeat: bool = False
    repeat_passes: int = 0
    follows_double_bar: bool = False
    endings: frozenset[int] = frozenset()
    signposts: set[Signpost] = field(default_factory=set)
    section: str | None = None


@dataclass
class Score:
    """A piece as it is written.

    Attributes:
        systems: Rows of bars that are played at once, each from the start of the piece. ABC has one for each voice,
            because voices may differ in their bar lines. The other formats have one for all.
        title: The piece's title.
        part_names: The name of each part, by its number.
        sung_parts: The numbers of the parts that have lyrics.
        section_order: The names of the sections as they are played, if the score lists them.
    """

    systems: list[list[Bar]]
    title: str | None = None
    part_names: dict[int, str] = field(default_factory=dict)
    sung_parts: set[int] = field(default_factory=set)
    section_order: list[str] = field(default_factory=list)


def signpost_in(text: str) -> Signpost | None:
    """Recognise printed words such as "D.S. al Coda" or "Fine". Any other text gives ``None``."""
    if len(text) > _LONGEST_DIRECTION:
        return None
    letters = _NOT_A_LETTER.sub("", text.translate(_SIGNS_AS_WORDS).lower())
    if jump := _JUMP_WORDS.fullmatch(letters):
        return Signpost.DAL_SEGNO if jump["to_segno"] else Signpost.DA_CAPO
    for signpost, words in _OTHER_WORDS.items():
        if words.fullmatch(letters):
            return signpost
    return None


def place_signpost(signpost: Signpost, bars: list[Bar], index: int, is_at_start: bool) -> None:
    """Record a printed signpost on the bar where it takes effect, which may be the one before the bar it is printed in.

    A coda sign marks the coda itself only if it comes soon after a jump. Otherwise it is recorded as ``TO_CODA``.

    Args:
        signpost: What is printed.
        bars: The bars so far. One of them is changed in place.
        index: The bar in which it is printed.
        is_at_start: Whether it stands at the very start of that bar.
    """
    if signpost == Signpost.CODA:
        if not _follows_jump(bars, index):
            # The same sign stands at both ends of the leap to a coda, and this is the first.
            signpost = Signpost.TO_CODA
        elif not is_at_start and bars[index].signposts & JUMPS:
            # The sign is late in the jump's own bar, so the coda is the next bar. That is assumed without a sign.
            return
    # What acts at the end of a bar, but is printed just after a bar line, belongs to the bar before.
    if is_at_start and index > 0 and signpost not in _DESTINATIONS:
        index -= 1
    bars[index].signposts.add(signpost)


def _follows_jump(bars: list[Bar], index: int) -> bool:
    """Check whether ``bars[index]`` or a bar shortly before it has a jump, with no segno or coda since."""
    recent = bars[max(0, index - _CODA_REACH) : index + 1]
    for bar in reversed(recent):
        if bar.signposts & JUMPS:
            return True
        if bar.signposts & _DESTINATIONS:
            return False
    return False


def pass_numbers(text: str) -> frozenset[int]:
    """Read the label of an ending, so that ``1,3-4`` gives 1, 3 and 4."""
    numbers: set[int] = set()
    for first, last in _PASS_RANGE.findall(text[:100]):
        numbers.update(range(int(first), int(last or first) + 1))
    return frozenset(numbers)


def count_beats(numerator: str) -> int:
    """Add up the top of a time signature, which may be a sum such as ``3+2``."""
    return sum(int(count) for count in _BEAT_COUNT.findall(numerator))


def bar_length(beats: int, denominator: str) -> float | None:
    """Compute the quarter notes in a bar of a time signature, or return ``None`` if its denominator is no number."""
    unit = _BEAT_UNIT.match(denominator)
    return 4 * beats / int(unit[1]) if unit else None


def dotted(length: float, dots: int) -> float:
    """Lengthen a note by its dots, each of which adds half as much as the one before."""
    return length * (2 - 0.5**dots)
