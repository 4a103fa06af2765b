"""What a search returns."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.audio import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AlignedNote(NamedTuple):
    """Where one note of the query was found: seconds in the recording, and a MIDI number."""

    start: float
    end: float
    pitch: float


@dataclass(frozen=True, kw_only=True)
class Hit:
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
    track: int | None  # in a MIDI file, counted from 1
    notes: tuple[AlignedNote, ...] = field(repr=False)
    _source: Source | None = field(default=None, repr=False, compare=False)

    @property
    def _origin(self) -> Source:
        return Path(self.file) if self._source is None else self._source

    def to_dict(self) -> dict[str, Any]:
        """The hit as ``format=json`` gives it."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if not item.name.startswith("_")}
        return values | {"notes": [note._asdict() for note in self.notes]}

    def samples(self, rate: int = 22_050, margin: float = 0.0) -> tuple[NDArray, int]:
        """The hit's mono samples and their rate, with ``margin`` more seconds at each end. MIDI is synthesised."""
        from melodyhmm.results.excerpts import excerpts

        return excerpts([self], rate, margin)[0], rate

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the recording's pitch evidence around the hit, with the matched notes over it."""
        from melodyhmm.results.pictures import plot_hit

        return plot_hit(self, axes)


class Hits(list[Hit]):
    """Hits by query and then by rank. ``skipped`` has the ``file`` and ``reason`` of each unusable file."""

    skipped: list[FileError]
    queries: list[str]
    heard: dict[str, str]  # the notes heard in each recorded query, as typed notes

    def __init__(self, hits: Any = (), skipped: Any = (), queries: Any = (), heard: Any = ()) -> None:
        super().__init__(hits)
        self.skipped, self.queries, self.heard = list(skipped), list(queries), dict(heard)

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        heard = {"heard": self.heard} if self.heard else {}
        return {"hits": [hit.to_dict() for hit in self], "skipped": skipped_rows(self.skipped), **heard}


def skipped_rows(skipped: list[FileError]) -> list[dict[str, str]]:
    return [{"file": problem.file, "reason": problem.reason} for problem in skipped]
