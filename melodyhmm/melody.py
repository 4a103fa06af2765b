"""What every query becomes."""

from dataclasses import dataclass, field, replace
from math import inf
from statistics import median

from melodyhmm.errors import InputError

MOST_NOTES = 20_000
LONGEST_NOTE_SECONDS = 60.0
LONGEST_MELODY_SECONDS = 3 * 3600.0
TYPICAL_NOTE_SECONDS = 0.35


@dataclass(frozen=True)
class Note:
    """A note with any one of ``pitches`` (MIDI numbers, which may be fractional), or a rest if there are none."""

    pitches: tuple[float, ...]
    seconds: float
    optional: bool = False


@dataclass(frozen=True)
class Melody:
    """A tune to look for.

    ``repeats`` holds the first and last index of each group of notes that may repeat. Without ``has_tempo`` only the
    ratios of the notes' lengths mean anything, and without ``has_rhythm`` not even those. ``heard`` marks notes taken
    from a recording, whose pitches are only roughly right. Without ``has_octaves``, each note's octave is a guess.
    ``offset`` is the time of the first note in the query's file. ``also_heard`` is the same recording, cut into notes
    in other ways. ``track`` says where in its file the tune was taken from, if there was a choice. ``source``
    is that file, or its samples, and ``piece`` the tune's number if the file is a book.
    """

    name: str
    notes: tuple[Note, ...]
    repeats: tuple[tuple[int, int], ...] = ()
    has_tempo: bool = True
    has_rhythm: bool = True
    heard: bool = False
    has_octaves: bool = True
    offset: float = 0.0
    also_heard: tuple["Melody", ...] = ()
    track: str | None = None
    source: object = field(default=None, compare=False, repr=False)
    piece: int | None = field(default=None, compare=False)
    title: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if sum(bool(note.pitches) and not note.optional for note in self.notes) < 2:
            raise InputError("too few notes for a melody: it needs two that are not optional")
        if len(self.notes) > MOST_NOTES:
            raise InputError(f"too many notes for a query: {len(self.notes):,}, and the limit is {MOST_NOTES:,}")
        if not all(0 < note.seconds <= (LONGEST_NOTE_SECONDS if note.pitches else inf) for note in self.notes):
            raise InputError(f"a note must last more than 0 and at most {LONGEST_NOTE_SECONDS:g} seconds")
        if self.seconds > LONGEST_MELODY_SECONDS:
            raise InputError(f"too long for a query: {self.seconds:.0f} s, and the limit is {LONGEST_MELODY_SECONDS:g}")

    @property
    def seconds(self) -> float:
        return sum(note.seconds for note in self.notes)

    @property
    def pitches(self) -> list[float]:
        """The first choice of pitch for each note that is not a rest."""
        return [note.pitches[0] for note in self.notes if note.pitches]

    @property
    def pace(self) -> float:
        """What to multiply the lengths by for the most likely tempo: 1 if the tempo is known."""
        if self.has_tempo:
            return 1.0
        return TYPICAL_NOTE_SECONDS / median(note.seconds for note in self.notes if note.pitches)

    def excerpt(self, first: int, last: int, offset: float) -> "Melody":
        """``notes[first:last]``, which start at ``offset``. A group that is cut is played once."""
        repeats = tuple((a - first, b - first) for a, b in self.repeats if first <= a and b < last)
        return replace(self, notes=self.notes[first:last], repeats=repeats, offset=offset, also_heard=())

    def legato(self, merge_repeated: bool) -> "Melody":
        """The melody as a held pitch shows it: a rest, and perhaps a repeated pitch, lengthens the note before."""
        edges = {index for first, last in self.repeats for index in (first, last + 1)}
        required_pitches = {note.pitches for note in self.notes if note.pitches and not note.optional}
        merge_repeated = merge_repeated and len(required_pitches) > 1
        notes: list[Note] = []
        new_index = []
        for index, note in enumerate(self.notes):
            same = bool(notes) and merge_repeated and note.pitches == notes[-1].pitches and index not in edges
            if notes and (same or not note.pitches):
                seconds = min(notes[-1].seconds + note.seconds, LONGEST_NOTE_SECONDS)
                notes[-1] = Note(notes[-1].pitches, seconds, notes[-1].optional and (note.optional or not same))
            elif note.pitches:
                notes.append(note)
            new_index.append(max(0, len(notes) - 1))
        repeats = tuple(
            (new_index[next(i for i in range(first, last + 1) if self.notes[i].pitches)], new_index[last])
            for first, last in self.repeats
        )
        return replace(self, notes=tuple(notes), repeats=repeats)

    def successors(self) -> list[tuple[int, int, int]]:
        """Every way to go on: from a note, to a note, and how many optional notes that skips.

        Index -1 is before the start, and ``len(notes)`` is after the end.
        """
        count = len(self.notes)
        returns = {last: first for first, last in self.repeats}
        ways: dict[tuple[int, int], int] = {}
        for origin in range(-1, count):
            frontier = [(origin, 0)]
            for after, skipped in frontier:
                for target in (after + 1, *([returns[after]] if after in returns else [])):
                    if (origin, target) not in ways:
                        ways[origin, target] = skipped
                        if target < count and self.notes[target].optional:
                            frontier.append((target, skipped + 1))
        return [(origin, target, skipped) for (origin, target), skipped in ways.items()]
