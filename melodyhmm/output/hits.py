"""What a search returns: hits that can also be seen and heard."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.notebook import MOST_ROWS, table_with_sound
from melodyhmm.output.performance import as_midi, contour_of
from melodyhmm.results.base import Results, context_of
from melodyhmm.results.hit import HIT_COLUMNS, PlainHit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pretty_midi import PrettyMIDI


@dataclass(frozen=True, kw_only=True)
class Hit(PlainHit):
    """One place where a query was found, in seconds. It can be given as a query, to find more like it."""

    def samples(self, rate: int = 22_050, margin: float = 0.0) -> tuple[NDArray, int]:
        """Return the hit's mono samples and their rate. MIDI and scores are synthesised.

        Args:
            rate: in Hz.
            margin: seconds to add at each end.

        Example:
            >>> samples, rate = hits[0].samples(margin=0.5)
        """
        return excerpts([self], rate, margin)[0], rate

    def contour(self) -> tuple[NDArray, NDArray]:
        """Return the measured pitch curve, as seconds in the recording and MIDI numbers (NaN where there is none).

        Example:
            >>> seconds, pitches = hits[0].contour()
        """
        return contour_of(self)

    def to_midi(self) -> "PrettyMIDI":
        """Return the notes as played, at their times in the recording. Bends carry the fractions of a semitone.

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
    """Hits, in order of query and then of rank.

    Attributes:
        skipped: the ``file`` and ``reason`` of each file that could not be used.
        queries: the name of every query, even one that has no hits.
        heard: the notes that were heard in each recorded query, as typed notes.
        query_tracks: the track that was taken, for each query that has several.
        expected_false_matches: how many of the queries would get a match if none of the tunes were there.
    """

    _name = "hits"
    _columns = HIT_COLUMNS

    def __init__(
        self,
        hits: Iterable[Hit] = (),
        skipped: Iterable[FileError] = (),
        queries: Iterable[str] = (),
        heard: Mapping[str, str] | Iterable[tuple[str, str]] = (),
    ) -> None:
        super().__init__(hits, skipped)
        self.queries = list(queries)
        self.heard = dict(heard)
        self.query_tracks: dict[str, str] = {}
        self.expected_false_matches: float | None = None

    def _with_items(self, items: Iterable[Hit]) -> Self:
        """Make a slice. A query whose hits are all outside it is left out, so that it does not seem to have none."""
        other = super()._with_items(items)
        gone = {hit.query for hit in self} - {hit.query for hit in other}
        other.queries = [query for query in self.queries if query not in gone]
        other.expected_false_matches = None if gone else self.expected_false_matches
        return other

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        values = super().to_dict()
        if self.heard:
            values["heard"] = self.heard
        if self.query_tracks:
            values["query_tracks"] = self.query_tracks
        if _is_batch(self):
            values["expected_false_matches"] = self.expected_false_matches
        return values

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the hits' pitch curves over their query's notes, in its key and its time.

        Args:
            axes: matplotlib's, to draw on; by default those of a new figure.

        Raises:
            InputError: unless there are hits, all of one query.

        Example:
            >>> hits[:5].plot().figure.savefig("performances.png")
        """
        from melodyhmm.output.pictures import plot_overlay  # matplotlib is slow to import

        queries = {hit.query for hit in self}
        if len(queries) != 1:
            raise InputError(f"a picture shows the hits of one query, and these are of {len(queries)}; take a slice")
        query = context_of(self).melodies.get(self[0].query)
        return plot_overlay(self, query, axes)

    def _repr_html_(self) -> str:
        """Show a notebook the first hits, each with a player."""
        shown = self[:MOST_ROWS]
        return table_with_sound([hit.to_dict() for hit in shown], shown, len(self))


def _is_batch(hits: Hits) -> bool:
    """Check whether the hits are of several queries, and come with an estimate of their false matches."""
    return len(hits.queries) > 1 and hits.expected_false_matches is not None


def batch_summary(hits: Hits) -> str | None:
    """Write a summary of how many queries of a batch have a match, and how many would by chance.

    It is ``None`` for a single query, and for a model that gives no ``chance``.
    """
    if not _is_batch(hits):
        return None
    matched = {hit.query for hit in hits if hit.match}
    expected = f"If none of the tunes were there, about {hits.expected_false_matches:.3g} would, by chance."
    return f"{len(matched)} of {len(hits.queries)} queries have a match. {expected}"


def by_query(hits: Hits) -> dict[str, list[Hit]]:
    """Group the hits by their query. A query that has none gets an empty list."""
    groups: dict[str, list[Hit]] = {query: [] for query in hits.queries}
    for hit in hits:
        groups.setdefault(hit.query, []).append(hit)
    return groups


def place_in_file(hit: Hit) -> str:
    """Describe where a hit is in a MIDI file or a score, as in "Reel, part 1, bar 9". For audio, this is empty."""
    if hit.measure is None:
        return "" if hit.track is None else f"track {hit.track}"
    place = f"part {hit.track}, bar {hit.measure}"
    return f"{hit.title}, {place}" if hit.title else place
