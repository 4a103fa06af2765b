"""What a search returns: hits that can also be seen and heard."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.output.excerpts import excerpts
from melodyhmm.results.hit import PlainHit, skipped_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the recording's pitch salience around the hit, with the matched notes over it.

        Args:
            axes: matplotlib's, to draw on; by default those of a new figure.

        Example:
            >>> hits[0].plot().figure.savefig("hit.png")
        """
        from melodyhmm.output.pictures import plot_hit  # matplotlib is slow to import

        return plot_hit(self, axes)


class Hits(list[Hit]):
    """Hits by query and then by rank. ``skipped`` has the ``file`` and ``reason`` of each unusable file."""

    skipped: list[FileError]
    queries: list[str]
    heard: dict[str, str]  # the notes heard in each recorded query, as typed notes
    query_tracks: dict[str, str]  # the track that was taken, for each query that has several
    expected_false_matches: float | None = None  # queries that would get a match if no tune were there
    _of_classes = False  # whether a classifier judged them all

    def __init__(self, hits: Any = (), skipped: Any = (), queries: Any = (), heard: Any = ()) -> None:
        super().__init__(hits)
        self.skipped, self.queries, self.heard = list(skipped), list(queries), dict(heard)
        self.query_tracks = {}
        self._seconds: dict[str, float] = {}  # each query's length

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        more = {name: given for name in ("heard", "query_tracks") if (given := getattr(self, name))}
        if _is_batch(self):
            more["expected_false_matches"] = self.expected_false_matches
        return {"hits": [hit.to_dict() for hit in self], "skipped": skipped_rows(self.skipped), **more}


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
