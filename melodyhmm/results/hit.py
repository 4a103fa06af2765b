"""A hit's values. ``output.hits.Hit`` adds its picture and its sound."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

from melodyhmm.features.salience import LEAD
from melodyhmm.io.audio import Source
from melodyhmm.results.base import public_names


class _Triple(NamedTuple):
    start: float
    end: float
    pitch: float


class AlignedNote(_Triple):
    """One note of the query as it was found. As a tuple it is the first three.

    Attributes:
        start, end: seconds in the recording, as heard.
        pitch: the query's MIDI number, moved to the hit's key.
        played: the MIDI number that was measured there, with its fraction; ``None`` if no pitch was heard.
    """

    played: float | None = None

    def __new__(cls, start: float, end: float, pitch: float, played: float | None = None) -> Self:
        (note := super().__new__(cls, start, end, pitch)).played = played
        return note

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, played={self.played})"

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"played": self.played}


class Curve(NamedTuple):
    origin: float  # seconds
    step: float
    pitch: NDArray  # MIDI numbers, NaN where there is none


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
    _curve: Curve | None = field(default=None, repr=False, compare=False)  # of a recording

    @property
    def _origin(self) -> Source:
        return Path(self.file) if self._source is None else self._source

    def to_dict(self) -> dict[str, Any]:
        """The hit as ``format=json`` gives it."""
        values = {name: getattr(self, name) for name in public_names(self)}
        return values | {"notes": [note._asdict() for note in self.notes]}
