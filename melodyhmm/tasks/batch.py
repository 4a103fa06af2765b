"""A batch of queries of any kinds: each goes to the task that answers it, and the answers become one ``Hits``.

A query is a tune, or one class of a trained classifier. A listing is the collection's files with their features.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

from melodyhmm.errors import FileError
from melodyhmm.io.typed import format_notes
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.queries import ClassMelody, Queryable
from melodyhmm.results.base import context_of
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import SearchSettings, judge_batch, search

# A task returns each query's hits, in order, and the files that failed on the way.
SearchTask = Callable[
    [Sequence[Melody], Listing, StagedModel, SearchSettings, Workspace], tuple[list[Hit], list[FileError]]
]


def search_batch(
    melodies: Sequence[Melody],
    listing: Listing,
    model: StagedModel,
    settings: SearchSettings,
    workspace: Workspace,
    are_whole: bool,
) -> Hits:
    """Search for melodies and for classifiers' classes, and keep the hits in the order of their queries.

    Args:
        melodies: the queries. Each class of a classifier is a ``ClassMelody``.
        listing: the files to search.
        model: the search model.
        settings: how many hits to keep, and which of them count as matches.
        workspace: the index, the device and the workers.
        are_whole: whether the melodies are whole tunes, and not passages or tracks that the user chose. Only whole
            tunes can be ranked as relatives: see ``_task_for``.

    Raises:
        InputError: if every file fails during the search.
    """
    found: list[Hit] = []
    failed: dict[str, FileError] = {}
    for _, run in groupby(melodies, _classifier_of):
        queries = list(run)
        task = _task_for(queries, model, settings, are_whole)
        its_hits, problems = task(queries, listing, model, settings, workspace)
        found += its_hits
        failed = {problem.file: problem for problem in problems} | failed
    if failed:
        without_failed(listing, list(failed.values()))  # for its warnings, and its error if no file is left

    # A class's `chance` is for one stretch and not for the whole collection, so only tunes are judged as a batch.
    tunes = {melody.name for melody in melodies if not isinstance(melody, ClassMelody)}
    found, expected_false_matches = judge_batch(found, tunes, settings)
    hits = Hits(found, [*listing.skipped, *failed.values()], [melody.name for melody in melodies])
    hits.heard = {melody.name: format_notes(melody) for melody in melodies if melody.heard}
    hits.query_tracks = {melody.name: melody.track for melody in melodies if melody.track}
    hits.expected_false_matches = expected_false_matches
    context = context_of(hits)
    context.lengths = listing.lengths
    context.melodies = {melody.name: melody for melody in melodies}
    context.by_classifier = not tunes
    return hits


def without_failed(listing: Listing, failed: list[FileError]) -> Listing:
    """Warn of the files that failed during a task, and list the others. If none is left, raise an ``InputError``."""
    names = {problem.file for problem in failed}
    others = [recording for recording in listing.recordings if recording.name not in names]
    return Listing(others, failed).require_usable()


def _classifier_of(melody: Melody) -> Queryable | None:
    """Return the classifier that a query is a class of, or ``None`` if the query is a tune."""
    return melody.classifier if isinstance(melody, ClassMelody) else None


def _task_for(queries: Sequence[Melody], model: StagedModel, settings: SearchSettings, are_whole: bool) -> SearchTask:
    """Choose the task for consecutive queries, which are all tunes or all classes of one classifier.

    Someone who searches a collection for one of its whole tunes, and leaves that tune out, is asking for its relatives:
    the other versions of the tune. A model that is ``as_written``, as a paper's is, gets the plain search even then.
    Most searches need neither of the rarer tasks, which are slow to import.
    """
    if classifier := _classifier_of(queries[0]):
        from melodyhmm.tasks.spot import spot

        return partial(spot, classifier)
    if settings.exclude_self and are_whole and not model.as_written:
        from melodyhmm.tasks.search_relatives import search_relatives

        return search_relatives
    return search
