"""A pattern that comes again, and its occurrences."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from melodyhmm.melody import Melody
from melodyhmm.results.base import public_names
from melodyhmm.results.segments import Sketch


class Onset(NamedTuple):
    """A written note: seconds, and a MIDI number."""

    start: float
    pitch: float


@dataclass(frozen=True, kw_only=True)
class PatternOccurrence:
    """One of a pattern's places.

    Attributes:
        file, start, end: where, in seconds.
        transposition: semitones above the pattern's first occurrence.
        track, title: in MIDI or a score, the track that has its tune, and the piece's title; otherwise ``None``.
        notes: in MIDI or a score, the ``start`` and ``pitch`` of the notes that make it; otherwise ``None``.
    """

    file: str
    start: float
    end: float
    transposition: float
    track: int | None
    title: str | None
    notes: tuple[Onset, ...] | None = field(repr=False)
    _sketch: Sketch = field(repr=False, compare=False)  # from its start
    _piece: int = field(default=1, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The occurrence as ``format=json`` gives it."""
        values = {name: getattr(self, name) for name in public_names(self) if name != "notes"}
        return values | ({} if self.notes is None else {"notes": [note._asdict() for note in self.notes]})


@dataclass(frozen=True)
class Pattern:
    """A stretch of melody that comes again. It is a query too.

    Attributes:
        rank: from 1.
        score: about how many nats shorter it makes an account of the music, beyond the better patterns.
        occurrences: in order of file and time.
    """

    rank: int
    score: float
    occurrences: tuple[PatternOccurrence, ...]
    _melody: Melody = field(repr=False, compare=False)  # of the most typical occurrence

    def _queries(self) -> list[Melody]:
        return [self._melody]

    def to_dict(self) -> dict[str, Any]:
        """The pattern as ``format=json`` gives it."""
        return {"rank": self.rank, "score": self.score, "occurrences": [each.to_dict() for each in self.occurrences]}
