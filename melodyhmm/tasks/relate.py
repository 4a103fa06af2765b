"""Find which pieces of a collection are *relatives*: versions of the same tune.

Each piece's tune, which is its leading line held as a ``Strand``, is compared whole with every other's. A *book* is a
file of several pieces. The task's hand-set numbers are ``analysis.tuning.RelationTuning``.
"""

from collections.abc import Sequence

from numpy.typing import NDArray

from melodyhmm.align.notes import HEARD
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.relatives import groups_in, similarities, with_neighbours
from melodyhmm.analysis.strands import Strand, tunes_of
from melodyhmm.errors import FileError, InputError
from melodyhmm.results.relations import Relations
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace

_MOST_TUNES = 5000  # since each is compared with every other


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
