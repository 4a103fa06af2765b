"""The melody that every query becomes, whether it was typed, read from a score or heard in a recording."""

from dataclasses import dataclass, field, replace
from math import inf
from statistics import median

from melodyhmm.errors import InputError

# The limits of a query.
MOST_NOTES = 20_000
LONGEST_NOTE_SECONDS = 60.0
LONGEST_MELODY_SECONDS = 3 * 3600.0

# A melody of unknown tempo is taken to be played so that its median note lasts this long.
TYPICAL_NOTE_SECONDS = 0.35


@dataclass(frozen=True)
class Note:
    """A note or a rest of a melody.

    Attributes:
        pitches: The pitches of which any one may be played, as MIDI numbers that may be fractional. A rest has none.
        seconds: The time until the next note or rest begins.
        optional: Whether a performance may leave the note out.
    """

    pitches: tuple[float, ...]
    seconds: float
    optional: bool = False


@dataclass(frozen=True)
class Melody:
    """A tune to look for.

    Attributes:
        name: What the results call the tune.
        notes: The notes and rests, in order.
        repeats: The first and the last index of each group of notes that may repeat.
        has_tempo: Whether the notes' lengths are real seconds. If not, only their ratios mean anything.
        has_rhythm: Whether even those ratios mean anything.
        heard: Whether the notes were taken from a recording, so that their pitches are only roughly right.
        has_octaves: Whether the notes' octaves are known. If not, each is a guess.
        offset: The time of the first note in the query's file, in seconds.
        also_heard: The same recording, cut into notes in other ways.
        track: Where in its file the tune was taken from, if there was a choice.
        source: That file, or its samples.
        piece: The tune's number, if the file is a book of tunes.
        title: The tune's title, if the file gives one.
        places: The bar and the beat of each note that is not a rest, if the tune is from a score.

    Raises:
        InputError: If there are too few notes to search for, or the melody is beyond the limits of a query.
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
    places: tuple[tuple[int, float], ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        required_notes = [note for note in self.notes if note.pitches and not note.optional]
        if len(required_notes) < 2:
            raise InputError("too few notes for a melody: it needs two that are not optional")
        if len(self.notes) > MOST_NOTES:
            raise InputError(f"too many notes for a query: {len(self.notes):,}, and the limit is {MOST_NOTES:,}")
        for note in self.notes:
            longest = LONGEST_NOTE_SECONDS if note.pitches else inf
            if not 0 < note.seconds <= longest:
                raise InputError(f"a note must last more than 0 and at most {LONGEST_NOTE_SECONDS:g} seconds")
        if self.seconds > LONGEST_MELODY_SECONDS:
            raise InputError(f"too long for a query: {self.seconds:.0f} s, and the limit is {LONGEST_MELODY_SECONDS:g}")

    @property
    def seconds(self) -> float:
        """The length of the melody, played once through."""
        return sum(note.seconds for note in self.notes)

    @property
    def pitches(self) -> list[float]:
        """The first choice of pitch for each note that is not a rest."""
        return [note.pitches[0] for note in self.notes if note.pitches]

    @property
    def pace(self) -> float:
        """The factor that takes the notes' lengths to the most likely tempo. It is 1 if the tempo is known."""
        if self.has_tempo:
            return 1.0
        median_seconds = median(note.seconds for note in self.notes if note.pitches)
        return TYPICAL_NOTE_SECONDS / median_seconds

    def excerpt(self, first: int, last: int, offset: float) -> "Melody":
        """Make a melody of ``notes[first:last]``, which start ``offset`` seconds into the query's file.

        A group that may repeat, but of which the excerpt has only a part, is played once.
        """
        repeats = tuple(
            (group_first - first, group_last - first)
            for group_first, group_last in self.repeats
            if first <= group_first and group_last < last
        )
        return replace(self, notes=self.notes[first:last], repeats=repeats, offset=offset, also_heard=(), places=())

    def legato(self, merge_repeated: bool) -> "Melody":
        """Return the melody without rests, each of which lengthens the note before it, as if the pitch were held.

        Args:
            merge_repeated: Whether a note also lengthens the note before it if the two have the same pitches. Notes
                are not merged across the edge of a repeating group, nor in a melody of one pitch, of which a single
                note would be left.
        """
        group_edges: set[int] = set()
        for first, last in self.repeats:
            group_edges.update((first, last + 1))
        required_pitches = {note.pitches for note in self.notes if note.pitches and not note.optional}
        may_merge = merge_repeated and len(required_pitches) > 1

        notes: list[Note] = []
        new_indices = []
        for index, note in enumerate(self.notes):
            if not note.pitches:
                if notes:
                    notes[-1] = _lengthened(notes[-1], note.seconds, notes[-1].optional)
            elif may_merge and notes and note.pitches == notes[-1].pitches and index not in group_edges:
                both_optional = notes[-1].optional and note.optional
                notes[-1] = _lengthened(notes[-1], note.seconds, both_optional)
            else:
                notes.append(note)
            new_indices.append(max(0, len(notes) - 1))

        repeats = []
        for first, last in self.repeats:
            # A rest that opens a group has gone into the note before the group.
            first_sounding = next(index for index in range(first, last + 1) if self.notes[index].pitches)
            repeats.append((new_indices[first_sounding], new_indices[last]))
        return replace(self, notes=tuple(notes), repeats=tuple(repeats), places=())

    def successors(self) -> list[tuple[int, int, int]]:
        """List every way in which a performance can go on from one note to another.

        A note leads to the next, and the last note of a repeating group also leads to the group's first. From there,
        any optional notes may be skipped.

        Returns:
            For each way, the index of the note that it leaves, the index of the note that it reaches, and the fewest
            optional notes that it skips. Index -1 is before the start, and ``len(notes)`` is after the end.
        """
        count = len(self.notes)
        group_start_by_end = {last: first for first, last in self.repeats}
        ways: dict[tuple[int, int], int] = {}
        for origin in range(-1, count):
            # This is a breadth-first search: the loop also visits what is appended to the frontier.
            frontier = [(origin, 0)]
            for position, skipped in frontier:
                targets = [position + 1]
                if position in group_start_by_end:
                    targets.append(group_start_by_end[position])
                for target in targets:
                    if (origin, target) in ways:
                        continue
                    ways[origin, target] = skipped
                    if target < count and self.notes[target].optional:
                        frontier.append((target, skipped + 1))
        return [(origin, target, skipped) for (origin, target), skipped in ways.items()]


def _lengthened(note: Note, extra_seconds: float, optional: bool) -> Note:
    """Copy a note with ``extra_seconds`` added, up to ``LONGEST_NOTE_SECONDS``, and with ``optional`` as given."""
    seconds = min(note.seconds + extra_seconds, LONGEST_NOTE_SECONDS)
    return Note(note.pitches, seconds, optional)
