"""Search a collection for some of its own tunes, and list each one's *relatives* first: other versions of that tune.

A search scores the best passage in a piece, so a stranger that quotes a few bars can beat a loose variant of the whole.
So the pieces with a query's best hits are also compared with it whole, as ``relate`` does. Only the query's own hits
choose those pieces, so a query gets the same list alone as in any batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from melodyhmm.analysis.relatives import similarities_to_first
from melodyhmm.analysis.strands import Strand, tunes_of
from melodyhmm.analysis.tuning import RELATING
from melodyhmm.errors import FileError
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import provenance_of
from melodyhmm.runtime.devices import Placement
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, search


class _Shortlist(NamedTuple):
    """The tunes that one query is compared with."""

    query: str  # its name
    own: Voice  # the notes of its tune
    others: dict[int, Voice]  # those of each other tune, by the position of that tune's best hit among the query's


@dataclass
class _Tunes:
    """Reads the tunes of a collection's pieces when they are asked for, and each file only once."""

    listing: Listing
    _read: dict[str, dict[int, Strand]] = field(default_factory=dict)  # by file, and then by piece

    def of_query(self, query: Melody) -> Strand | None:
        """Return the collection's tune that a query is, or ``None`` if it is from elsewhere, or is only a passage."""
        for recording in self.listing.copies_of(query.source).values():
            tune = self._in_file(recording).get(query.piece or 1)
            if tune and query.seconds >= RELATING.whole_share * (tune.notes.ends[-1] - tune.notes.starts[0]):
                return tune
        return None

    def of_hit(self, hit: Hit) -> Strand | None:
        """Return the tune of the piece that a hit lies in, or ``None`` if it has none, or is too long to be one."""
        return self._in_file(self.listing.by_name[hit.file]).get(provenance_of(hit).piece)

    def _in_file(self, recording: Recording) -> dict[int, Strand]:
        """Return a file's tunes by the numbers of their pieces, but for those that last over ``longest_seconds``."""
        if not recording.midi and recording.seconds > RELATING.longest_seconds:
            return {}  # this spares transcribing it
        if recording.name not in self._read:
            tunes, _ = tunes_of(Listing([recording]))
            short = [tune for tune in tunes if tune.part.seconds <= RELATING.longest_seconds]
            self._read[recording.name] = {tune.part.origin.piece: tune for tune in short}
        return self._read[recording.name]


def search_relatives(
    queries: Sequence[Melody], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Search for melodies, and put the relatives first for each one that is a whole tune of the collection.

    The arguments and the result are those of ``search``.
    """
    tunes = _Tunes(listing)
    own_tunes = {}
    for query in queries:
        tune = tunes.of_query(query)
        if tune:
            own_tunes[query.name] = tune
    own_queries = [query for query in queries if query.name in own_tunes]
    other_queries = [query for query in queries if query.name not in own_tunes]
    deeper = replace(settings, top=min(settings.top + RELATING.spare_hits, MOST_HITS))
    own_hits, failed = search(own_queries, listing, model, deeper, workspace)
    other_hits, also_failed = search(other_queries, listing, model, settings, workspace)
    hits_of: dict[str, list[Hit]] = {query.name: [] for query in queries}
    for hit in own_hits + other_hits:
        hits_of[hit.query].append(hit)

    shortlists = [_shortlist(own, hits_of[name], tunes) for name, own in own_tunes.items() if hits_of[name]]
    work = partial(_compare, workspace.placement)
    for shortlist, similarities in workspace.pool.as_finished("Comparing", work, shortlists):
        hits_of[shortlist.query] = _relatives_first(hits_of[shortlist.query], similarities)
    return [hit for hits in hits_of.values() for hit in hits[: settings.top]], failed + also_failed


def _shortlist(own: Strand, hits: list[Hit], tunes: _Tunes) -> _Shortlist:
    """Choose the tunes to compare with ``own``: those with the best hits, until they have ``compared_notes`` in all."""
    others = {}
    pieces = {own.piece}
    note_count = 0
    for position, hit in enumerate(hits):
        if note_count >= RELATING.compared_notes:
            break
        tune = tunes.of_hit(hit)
        if tune and tune.piece not in pieces:
            others[position] = tune.notes
            pieces.add(tune.piece)
            note_count += len(tune.notes.starts)
    return _Shortlist(hits[0].query, own.notes, others)


def _compare(placement: Placement, shortlist: _Shortlist) -> dict[int, float]:
    """Measure how alike a query is to each tune of its shortlist, by the position of that tune's best hit."""
    similarities = similarities_to_first([shortlist.own, *shortlist.others.values()], placement)
    return dict(zip(shortlist.others, similarities.tolist(), strict=True))


def _relatives_first(hits: list[Hit], similarities: dict[int, float]) -> list[Hit]:
    """Rank the best hit in each relative first, by the ``similarities`` of ``_compare``. The rest keep their order.

    A faint likeness must not push a match down, such as one in a long recording. So every match counts as if its
    similarity were at least ``unrelated``.
    """
    merits = []
    for position, hit in enumerate(hits):
        similarity = similarities.get(position, 0.0)
        if hit.match:
            merits.append(max(similarity, RELATING.unrelated))
        else:
            merits.append(similarity if similarity >= RELATING.faintest_relative else 0.0)
    positions = sorted(range(len(hits)), key=lambda position: -merits[position])
    return [replace(hits[position], rank=rank) for rank, position in enumerate(positions, 1)]
