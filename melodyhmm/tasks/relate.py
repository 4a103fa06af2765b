"""Which of these are the same tune? Each piece's leading line is compared whole with every other's."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.notes import HEARD
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.relatives import groups_in, similarities, with_neighbours
from melodyhmm.errors import FileError, InputError
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import provenance_of
from melodyhmm.results.relations import Relations
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.discover import Strand, strands_of
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, search

_MOST_TUNES = 5000
_SPARE_HITS = 100  # a relative's best few bars may rank far lower than the whole of it
logger = logging.getLogger(__name__)


def relate(listing: Listing, workspace: Workspace) -> Relations:
    tunes, failed = _tunes(listing)
    heard = {tune.recording for tune in tunes} | {r for r in listing.recordings if r.name in {e.file for e in failed}}
    failed += [FileError(r.name, "no tune was heard in it") for r in listing.recordings if r not in heard]
    names, direct = [_name(tune) for tune in tunes], _compared(tunes, workspace)
    groups = [[names[at] for at in group] for group in groups_in(direct)]
    return Relations(names, with_neighbours(direct).astype(float).round(3), groups, [*listing.skipped, *failed])


def search_relatives(
    queries: Sequence[Melody], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """As ``search``, but with each piece's best hit alone, whose score is the similarity of the two whole tunes."""
    try:
        table = with_neighbours(_compared(tunes := _tunes(listing)[0], workspace))
    except InputError as error:
        logger.warning("hits are ranked by their own scores, and not by whole tunes: %s", error)
        return search(queries, listing, model, settings, workspace)
    more = replace(settings, top=min(settings.top + _SPARE_HITS, MOST_HITS))
    (found, failed), hits = search(queries, listing, model, more, workspace), list[Hit]()
    numbers = {(tune.recording.name, tune.part.origin.piece): at for at, tune in enumerate(tunes)}
    files = {os.path.realpath(recording.name): recording.name for recording in listing.recordings}
    by_name = {
        query.name: numbers.get((files[os.path.realpath(str(query.source))], query.piece or 1)) for query in queries
    }
    for name, its_hits in groupby(found, lambda hit: hit.query):
        best = {numbers.get((hit.file, provenance_of(hit).piece)): hit for hit in reversed(list(its_hits))}
        if settings.exclude_self:
            best.pop(by_name[name], None)
        scores = {at: 0.0 if None in (at, by_name[name]) else table[by_name[name], at].item() for at in best}
        ranked = sorted(best, key=lambda at: (-scores[at], at != by_name[name], best[at].rank))[: settings.top]
        hits += [replace(best[at], rank=rank, score=round(scores[at], 4)) for rank, at in enumerate(ranked, 1)]
    return hits, failed


def _tunes(listing: Listing) -> tuple[list[Strand], list[FileError]]:
    """Each piece's highest part, of those that have a fair share of its notes."""
    strands, failed = strands_of(listing)
    tunes = []
    for parts in (list(same) for _, same in groupby(strands, lambda s: (s.recording, s.part.origin.piece))):
        most = max(len(strand.notes.starts) for strand in parts)
        tunes.append(max(parts, key=lambda s: (8 * len(s.notes.starts) >= most, np.mean(s.notes.pitches))))
    return tunes, failed


def _compared(tunes: Sequence[Strand], workspace: Workspace) -> NDArray:
    if not 2 <= len(tunes) <= _MOST_TUNES:
        raise InputError(f"collection: it takes from 2 to {_MOST_TUNES:,} tunes to relate, and it has {len(tunes):,}")
    # Variants of a folk tune differ as a singer's attempts at it do.
    lines = Lines.of([tune.notes for tune in tunes], range(len(tunes)), HEARD)
    return similarities(lines, workspace.placement, workspace.pool)


def _name(tune: Strand) -> str:
    origin = tune.part.origin
    is_alone = tune.recording.seconds < max(part.seconds for part in tune.part.song) + 1e-3 and origin.piece == 1
    return tune.recording.name if is_alone else f"{tune.recording.name}#{origin.piece} {origin.title or ''}".strip()
