"""Music as it is written. Offsets and lengths are in quarter notes, and pitches are sounding MIDI numbers."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

SEMITONES = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
MOST_VOICES = 16  # of a staff; any more are the chords of the last
MOST_PASSES = 32  # over a bar, on average
MOST_NOTES = 2_000_000  # of a file, as played
TOO_MANY_NOTES = f"too many notes: the limit is {MOST_NOTES:,} a file, with its repeats"


class Mark(Enum):
    SEGNO = auto()
    CODA = auto()
    # These take effect at the bar's end.
    DA_CAPO = auto()
    DAL_SEGNO = auto()
    TO_CODA = auto()
    FINE = auto()


JUMPS = frozenset((Mark.DA_CAPO, Mark.DAL_SEGNO))
_WORDS = {"segno": Mark.SEGNO, "(to|da|al|alla)(coda)+": Mark.TO_CODA, "(coda)+": Mark.CODA, "fine?": Mark.FINE}
_JUMP = re.compile(
    r"(?:men[a-z]+?|min[a-z]+?|scherzo|march|marcia)?(?:dc|dacapo|(?P<segno>ds|d[ae]ls[ei]gno))"
    r"(?:al|alla|fine?|coda|segno|sin|sino|e|poi|la|con|senza|rep|rip|replica|repetizione|ripetizione)*"
)
_SIGNS = str.maketrans(
    {"\U0001d10b": "segno", "\ue047": "segno", "\U0001d10c": "coda", "\ue048": "coda"}
)  # and SMuFL's
_LONGEST_DIRECTION, _CODA_REACH = 48, 8  # characters; bars from a jump to its coda


class Written(NamedTuple):
    part: int  # from 1, top to bottom
    line: int  # a voice of the part
    offset: float  # in its bar
    length: float
    pitch: float
    tied: bool  # to the next note of its pitch


@dataclass
class Bar:
    """A bar, or as much of one as lies on one side of a repeat sign."""

    number: int = 0
    length: float = 0.0
    notes: list[Written] = field(default_factory=list)
    tempos: dict[float, float] = field(default_factory=dict)  # quarter notes a minute, by offset
    opens: bool = False  # a repeat
    closes: int = 0  # a repeat that is played so many times in all
    follows_double_bar: bool = False
    endings: frozenset[int] = frozenset()  # the passes on which it is played; all, if there are none
    marks: set[Mark] = field(default_factory=set)
    section: str | None = None  # the name of the one that begins here


@dataclass
class Score:
    """Each system is a row of bars that starts with the piece. ``order`` names the sections as they are played."""

    systems: list[list[Bar]]
    title: str | None = None
    names: dict[int, str] = field(default_factory=dict)  # by part
    sung: set[int] = field(default_factory=set)  # the parts with lyrics
    order: list[str] = field(default_factory=list)


def mark_in(text: str) -> Mark | None:
    """The sign or jump that these printed words are, if any."""
    if len(text) > _LONGEST_DIRECTION:
        return None
    words = re.sub("[^a-z]", "", text.translate(_SIGNS).lower())
    if jump := _JUMP.fullmatch(words):
        return Mark.DAL_SEGNO if jump["segno"] else Mark.DA_CAPO
    return next((mark for pattern, mark in _WORDS.items() if re.fullmatch(pattern, words)), None)


def place_mark(mark: Mark, bars: list[Bar], at: int, is_at_start: bool) -> None:
    """Put a printed mark on bar ``at``, or on the one before."""
    recent = reversed(bars[max(0, at - _CODA_REACH) : at + 1])
    last = next((bar.marks for bar in recent if bar.marks & {*JUMPS, Mark.CODA, Mark.SEGNO}), set())
    if mark == Mark.CODA and not last & JUMPS:
        mark = Mark.TO_CODA  # the same sign stands at both ends of the leap
    if mark == Mark.CODA and not is_at_start and bars[at].marks & JUMPS:
        return  # the coda follows the jump, as it does when nothing marks it
    bars[at - (is_at_start and at > 0 and mark not in (Mark.SEGNO, Mark.CODA))].marks.add(mark)


def pass_numbers(text: str) -> frozenset[int]:
    """An ending's ``1,3-4`` as 1, 3 and 4."""
    spans = re.findall(r"([0-9]{1,2})[0-9]*(?:-([0-9]{1,2}))?", text[:100])
    return frozenset(number for first, last in spans for number in range(int(first), int(last or first) + 1))
