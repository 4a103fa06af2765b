"""A pattern that comes again, and its occurrences."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from melodyhmm.melody import Melody
from melodyhmm.queries import Queryable
from melodyhmm.results.findings import Finding

OCCURRENCE_COLUMNS = ("file", "start", "end", "transposition", "track", "title")


class Onset(NamedTuple):
    """The start of a written note, in seconds, and its MIDI number."""

    start: float
    pitch: float


@dataclass(frozen=True, kw_only=True)
class PatternOccurrence(Finding):
    """One of the places where a pattern is played.

    Attributes:
        file, start, end: where, in seconds.
        transposition: semitones above the pattern's first occurrence.
        track, title: in MIDI or a score, the track that has its tune, and the piece's title; otherwise ``None``.
        notes: in MIDI or a score, the ``start`` and ``pitch`` of the notes that make it; otherwise ``None``.
    """

    transposition: float
    track: int | None
    title: str | None
    notes: tuple[Onset, ...] | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the occurrence as ``format=json`` writes it."""
        values = {name: getattr(self, name) for name in OCCURRENCE_COLUMNS}
        if self.notes is not None:
            values["notes"] = [note._asdict() for note in self.notes]
        return values


@dataclass(frozen=True)
class Pattern(Queryable):
    """A stretch of melody that comes again. It can be given as a query, to search for it elsewhere.

    Attributes:
        rank: from 1.
        score: about how many nats it saves in a description of the music, beyond what the better patterns save.
        occurrences: in order of file and time.
    """

    rank: int
    score: float
    occurrences: tuple[PatternOccurrence, ...]
    _melody: Melody = field(repr=False, compare=False)  # the notes of the most typical occurrence

    def _as_melodies(self) -> list[Melody]:
        return [self._melody]

    def to_dict(self) -> dict[str, Any]:
        """Return the pattern as ``format=json`` writes it."""
        occurrences = [occurrence.to_dict() for occurrence in self.occurrences]
        return {"rank": self.rank, "score": self.score, "occurrences": occurrences}
