"""What a search returns: hits that can also be seen and heard."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.melody import Melody
from melodyhmm.output.annotations import Region, Sheet
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.notebook import MOST_ROWS, Line, table_with_sound
from melodyhmm.output.performance import as_midi, contour_of
from melodyhmm.results.base import Results, public_names
from melodyhmm.results.hit import PlainHit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pretty_midi import PrettyMIDI


@dataclass(frozen=True, kw_only=True)
class Hit(PlainHit):
    """One place where a query was found, in seconds. It is a query too. What the model cannot know is ``None``."""

    def samples(self, rate: int = 22_050, margin: float = 0.0) -> tuple[NDArray, int]:
        """The hit's mono samples and their rate. MIDI and scores are synthesised.

        Args:
            rate: in Hz.
            margin: seconds to add at each end.

        Example:
            >>> samples, rate = hits[0].samples(margin=0.5)
        """
        return excerpts([self], rate, margin)[0], rate

    def contour(self) -> tuple[NDArray, NDArray]:
        """The measured pitch curve: seconds in the recording, and MIDI numbers, which are NaN where there is none.

        Example:
            >>> seconds, pitches = hits[0].contour()
        """
        return contour_of(self)

    def to_midi(self) -> "PrettyMIDI":
        """The notes as played, at their times in the recording. Bends carry the fractions of a semitone.

        A note in which no pitch was heard is left out.

        Example:
            >>> hits[0].to_midi().write("played.mid")
        """
        return as_midi(self)

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the recording's pitch salience around the hit, with the matched notes over it.

        Args:
            axes: matplotlib's, to draw on; by default those of a new figure.

        Example:
            >>> hits[0].plot().figure.savefig("hit.png")
        """
        from melodyhmm.output.pictures import plot_hit  # matplotlib is slow to import

        return plot_hit(self, axes)


class Hits(Results[Hit]):
    """Hits by query and then by rank. ``skipped`` has the ``file`` and ``reason`` of each unusable file."""

    _name, _columns = "hits", public_names(Hit)
    queries: list[str]
    heard: dict[str, str]  # the notes heard in each recorded query, as typed notes
    query_tracks: dict[str, str]  # the track that was taken, for each query that has several
    expected_false_matches: float | None = None  # queries that would get a match if no tune were there
    _of_classes = False  # whether a classifier judged them all

    def __init__(self, hits: Any = (), skipped: Any = (), queries: Any = (), heard: Any = ()) -> None:
        super().__init__(hits, skipped)
        self.queries, self.heard, self.query_tracks = list(queries), dict(heard), {}
        self._melodies: dict[str, Melody] = {}  # by name
        self._lengths: dict[str, float] = {}  # of the files

    def _with(self, items: Iterable[Hit]) -> Self:
        """A query whose hits have all gone must not seem to have none."""
        other = super()._with(items)
        gone = {hit.query for hit in self} - {hit.query for hit in other}
        other.queries = [query for query in self.queries if query not in gone]
        other.expected_false_matches = None if gone else self.expected_false_matches
        return other

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        more = {name: given for name in ("heard", "query_tracks") if (given := getattr(self, name))}
        if _is_batch(self):
            more["expected_false_matches"] = self.expected_false_matches
        return super().to_dict() | more

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the hits' pitch curves over their query's notes, in its key and its time.

        Args:
            axes: matplotlib's, to draw on; by default those of a new figure.

        Raises:
            InputError: unless there are hits, all of one query.

        Example:
            >>> hits[:5].plot().figure.savefig("performances.png")
        """
        from melodyhmm.output.pictures import plot_overlay

        if len(queries := {hit.query for hit in self}) != 1:
            raise InputError(f"a picture shows the hits of one query, and these are of {len(queries)}; take a slice")
        return plot_overlay(self, self._melodies.get(self[0].query), axes)

    def _sheet(self) -> Sheet:
        """A classifier's are its matches, in order of time, so that they can be corrected and trained on."""
        if self._of_classes:
            regions = sorted(Region(h.file, h.start, h.end, h.query, h.score) for h in self if h.match)
        else:
            regions = [Region(h.file, h.start, h.end, label_of(h), h.score) for h in self]
        return Sheet("hits", regions, self._lengths, names_files=not self._of_classes)

    def _repr_html_(self) -> str:
        lines = [Line(hit.to_dict(), hit._origin, hit.start, hit.end, hit._piece) for hit in self[:MOST_ROWS]]
        return table_with_sound(lines, len(self))


def label_of(hit: Hit) -> str:
    return f"{hit.query} #{hit.rank}" + " (no match)" * (not hit.match)


def _is_batch(hits: Hits) -> bool:
    return len(hits.queries) > 1 and hits.expected_false_matches is not None


def what_to_expect(hits: Hits) -> list[str]:
    """A sentence for a batch, and none for one query."""
    matched = f"{len({hit.query for hit in hits if hit.match})} of {len(hits.queries)} queries have a match."
    expected = f"If none of the tunes were there, about {hits.expected_false_matches or 0:.3g} would, by chance."
    return [f"{matched} {expected}"] * _is_batch(hits)


def by_query(hits: Hits) -> dict[str, list[Hit]]:
    groups: dict[str, list[Hit]] = {query: [] for query in hits.queries}
    for hit in hits:
        groups.setdefault(hit.query, []).append(hit)
    return groups


def place_in_file(hit: Hit) -> str:
    if hit.measure is None:
        return "" if hit.track is None else f"track {hit.track}"
    return f"{hit.title}, " * bool(hit.title) + f"part {hit.track}, bar {hit.measure}"
