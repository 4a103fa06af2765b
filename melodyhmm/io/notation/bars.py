"""Music as it is written. Offsets and lengths are in quarter notes, and pitches are sounding MIDI numbers."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

SEMITONES = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
MOST_PASSES = 32  # over a bar, on average
MOST_NOTES = 2_000_000  # of a file, as played


class Mark(Enum):
    SEGNO = auto()
    CODA = auto()
    # These take effect at the bar's end.
    DA_CAPO = auto()
    DAL_SEGNO = auto()
    TO_CODA = auto()
    FINE = auto()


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


def pass_numbers(text: str) -> frozenset[int]:
    """An ending's ``1,3-4`` as 1, 3 and 4."""
    spans = re.findall(r"([0-9]{1,2})[0-9]*(?:-([0-9]{1,2}))?", text[:100])
    return frozenset(number for first, last in spans for number in range(int(first), int(last or first) + 1))
