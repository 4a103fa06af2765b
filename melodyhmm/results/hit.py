"""A hit's values. ``output.hits.Hit`` adds its picture and its sound."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.features.salience import LEAD
from melodyhmm.io.audio import Source


class AlignedNote(NamedTuple):
    """Where one note of the query was found: seconds in the recording, and a MIDI number."""

    start: float
    end: float
    pitch: float


@dataclass(frozen=True, kw_only=True)
class PlainHit:
    """One place where a query was found. A field that the model cannot know is ``None``."""

    query: str  # the query's path, or the typed text
    rank: int  # from 1, for each query
    file: str
    start: float  # seconds
    end: float
    score: float  # higher is better; comparable across files for one query
    match: bool  # whether `chance` is under the search's threshold
    chance: float | None  # the probability that unrelated music of the collection's length scores as well somewhere
    transposition: float | None  # semitones
    tempo: float | None  # played speed over written speed
    track: int | None  # in a MIDI file, or the part of a score, counted from 1
    query_start: float | None = None  # the stretch of the query that was found, in its own seconds
    query_end: float | None = None
    title: str | None = None  # of the tune, in a score
    measure: int | None = None  # the bar of a score in which the hit starts
    notes: tuple[AlignedNote, ...] = field(repr=False)
    _source: Source | None = field(default=None, repr=False, compare=False)
    _channel: str = field(default=LEAD, repr=False, compare=False)
    _piece: int = field(default=1, repr=False)  # of a book

    @property
    def _origin(self) -> Source:
        return Path(self.file) if self._source is None else self._source

    def to_dict(self) -> dict[str, Any]:
        """The hit as ``format=json`` gives it."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if not item.name.startswith("_")}
        return values | {"notes": [note._asdict() for note in self.notes]}


def skipped_rows(skipped: list[FileError]) -> list[dict[str, str]]:
    return [{"file": problem.file, "reason": problem.reason} for problem in skipped]
