"""Find which pieces of a collection are *relatives*: versions of the same tune.

Each piece's tune, which is its leading line held as a ``Strand``, is compared whole with every other's. A *book* is a
file of several pieces. The task's hand-set numbers are ``analysis.tuning.RelationTuning``.
"""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

from numpy.typing import NDArray

from melodyhmm.align.notes import HEARD
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.relatives import groups_in, similarities, with_neighbours
from melodyhmm.analysis.strands import Strand, tunes_of
from melodyhmm.analysis.tuning import RELATING
from melodyhmm.errors import FileError, InputError
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import provenance_of
from melodyhmm.results.relations import Relations
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, search

_MOST_TUNES = 5000  # since each is compared with every other
TuneNumbers = dict[tuple[str, int], int]  # each tune's row in the similarities, by its file and its piece
logger = logging.getLogger(__name__)


def relate(listing: Listing, workspace: Workspace) -> Relations:
    """Measure the similarity of every two tunes of a collection, and group those that are surely one tune.

    The groups come from the direct similarities. Those that are returned have been raised where two tunes' nearest
    relatives are alike.
    """
    tunes, failed = tunes_of(listing)
    accounted_for = {tune.recording.name for tune in tunes} | {problem.file for problem in failed}
    for recording in listing.recordings:
        if recording.name not in accounted_for:
            failed.append(FileError(recording.name, "no tune was heard in it"))
    names = [_name(tune) for tune in tunes]
    direct = _compare(tunes, workspace)
    groups = [[names[number] for number in group] for group in groups_in(direct)]
    blended = with_neighbours(direct).astype(float).round(3)
    return Relations(names, blended, groups, [*listing.skipped, *failed])


def search_relatives(
    queries: Sequence[Melody], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Search a collection for its own tunes, and rank each piece's best hit by the similarity of the whole tunes.

    The arguments and the result are those of ``search``, but each query must come from a file of the listing. If the
    tunes cannot be compared, as when there are too many, this warns and makes a plain search.
    """
    try:
        tunes, _ = tunes_of(listing)
        table = with_neighbours(_compare(tunes, workspace))
    except InputError as error:
        logger.warning("hits are ranked by their own scores, and not by whole tunes: %s", error)
        return search(queries, listing, model, settings, workspace)
    more = replace(settings, top=min(settings.top + RELATING.spare_hits, MOST_HITS))
    found, failed = search(queries, listing, model, more, workspace)

    numbers = {(tune.recording.name, tune.part.origin.piece): number for number, tune in enumerate(tunes)}
    files = {os.path.realpath(recording.name): recording.name for recording in listing.recordings}
    own_numbers = {}
    for query in queries:
        file = files[os.path.realpath(str(query.source))]
        own_numbers[query.name] = numbers.get((file, query.piece or 1))
    hits = []
    for name, its_hits in groupby(found, lambda hit: hit.query):
        hits += _ranked_as_relatives(its_hits, own_numbers[name], numbers, table, settings)
    return hits, failed


def _ranked_as_relatives(
    hits: Iterable[Hit], own: int | None, numbers: TuneNumbers, table: NDArray, settings: SearchSettings
) -> list[Hit]:
    """Keep one query's best hit in each piece, and rank and score those by their pieces' similarity to the query.

    Args:
        hits: the query's hits, best first.
        own: the row of the query's own tune in ``table``, or ``None`` if it has none.
        numbers: the row of each piece. A piece in which no tune was heard has no row, and scores 0.
        table: the similarities, ``[tunes, tunes]``.
        settings: only ``top`` and ``exclude_self`` are used.
    """
    best: dict[int | None, Hit] = {}
    for hit in hits:
        best.setdefault(numbers.get((hit.file, provenance_of(hit).piece)), hit)
    if settings.exclude_self:
        best.pop(own, None)
    scores = {tune: 0.0 if own is None or tune is None else table[own, tune].item() for tune in best}
    ranked = sorted(best, key=lambda tune: (-scores[tune], tune != own, best[tune].rank))
    return [
        replace(best[tune], rank=rank, score=round(scores[tune], 4))
        for rank, tune in enumerate(ranked[: settings.top], 1)
    ]


def _compare(tunes: Sequence[Strand], workspace: Workspace) -> NDArray:
    """Compute the similarity of every two tunes, ``[tunes, tunes]``, with no regard to their other relatives."""
    if not 2 <= len(tunes) <= _MOST_TUNES:
        raise InputError(f"collection: it takes from 2 to {_MOST_TUNES:,} tunes to relate, and it has {len(tunes):,}")
    # Variants of a folk tune differ as a singer's attempts at it do.
    lines = Lines.of([tune.notes for tune in tunes], range(len(tunes)), HEARD)
    return similarities(lines, workspace.placement, workspace.pool)


def _name(tune: Strand) -> str:
    """Name a tune by its file, and one of a book by its number and its title too."""
    origin = tune.part.origin
    piece_seconds = max(part.seconds for part in tune.part.song)
    fills_its_file = origin.piece == 1 and tune.recording.seconds < piece_seconds + 1e-3
    if fills_its_file:
        return tune.recording.name
    return f"{tune.recording.name}#{origin.piece} {origin.title or ''}".strip()
