"""The values of a hit. ``output.hits.Hit`` adds its picture and its sound."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from melodyhmm.results.findings import Finding

HIT_COLUMNS = (
    "query",
    "rank",
    "file",
    "start",
    "end",
    "score",
    "match",
    "chance",
    "transposition",
    "tempo",
    "track",
    "query_start",
    "query_end",
    "title",
    "measure",
    "notes",
)


class _NoteTuple(NamedTuple):
    start: float
    end: float
    pitch: float


class AlignedNote(_NoteTuple):
    """One note of the query as it was found.

    It unpacks as ``start, end, pitch``, because programs rely on that. The other attributes stand beside the tuple, and
    are ``None`` where they are not known.

    Attributes:
        start, end: seconds in the recording, as heard.
        pitch: the query's MIDI number, moved to the hit's key and to the performance's tuning.
        played: the MIDI number that was measured there, with its fraction.
        query_note: which of the query's notes it is, from 1. Rests are not counted.
        bar, beat: its place, if the query is a score. Beats are quarter notes, and count from 1 in each bar.
        tempo: played speed over written speed, from its start to the next note's.
    """

    played: float | None = None
    query_note: int | None = None
    bar: int | None = None
    beat: float | None = None
    tempo: float | None = None

    def __new__(
        cls,
        start: float,
        end: float,
        pitch: float,
        played: float | None = None,
        query_note: int | None = None,
        bar: int | None = None,
        beat: float | None = None,
        tempo: float | None = None,
    ) -> Self:
        note = super().__new__(cls, start, end, pitch)
        vars(note).update(played=played, query_note=query_note, bar=bar, beat=beat, tempo=tempo)
        return note

    @property
    def cents(self) -> int | None:
        """By how many cents it was played above ``pitch``."""
        return None if self.played is None else round(100 * (self.played - self.pitch))

    def __repr__(self) -> str:
        return f"AlignedNote(start={self.start!r}, end={self.end!r}, pitch={self.pitch!r}, played={self.played})"

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)


@dataclass(frozen=True, kw_only=True)
class PlainHit(Finding):
    """One place where a query was found. A field that the model cannot know is ``None``."""

    query: str  # the query's path, or the typed text
    rank: int  # from 1, for each query
    score: float  # higher is better; comparable across files for one query
    match: bool  # whether `chance` is under the search's threshold
    chance: float | None  # the probability that unrelated music of the collection's length scores as well somewhere
    transposition: float | None  # semitones above the query
    tempo: float | None  # played speed over written speed
    track: int | None  # the track of a MIDI file, or the part of a score, counted from 1
    query_start: float | None = None  # the stretch of the query that was found, in its own seconds
    query_end: float | None = None
    title: str | None = None  # the tune's title, in a score
    measure: int | None = None  # the bar of a score in which the hit starts
    notes: tuple[AlignedNote, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the hit as ``format=json`` writes it."""
        values = {name: getattr(self, name) for name in HIT_COLUMNS}
        return values | {"notes": [note._asdict() for note in self.notes]}
