"""Search a collection for a classifier's classes.

An ordinary search for each class's notes proposes candidates. The classifier's models (its ``Committee``) then judge
them, in ``spot_verdicts``.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

from melodyhmm.errors import FileError, printable
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.model import committee_of
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.queries import Queryable
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, as_written, search
from melodyhmm.tasks.spot_verdicts import TUNING, judge_candidates

logger = logging.getLogger(__name__)


def spot(
    classifier: Queryable,
    classes: Sequence[Melody],
    listing: Listing,
    model: StagedModel,
    settings: SearchSettings,
    workspace: Workspace,
) -> tuple[list[Hit], list[FileError]]:
    """Search for a classifier's classes, as one task of a batch of queries.

    ``classes`` has a query for each class, in the classifier's order, of which only the names are used. The other
    arguments are those of ``search``. If every hit of a class is a match, this warns that there may be more.

    Returns:
        Each class's ``top`` hits, in order and under the names of ``classes``; and an error for each file that failed.
    """
    committee = committee_of(classifier)
    hits, failed = spot_classes(committee, listing, model, settings, workspace)
    top = settings.top
    full = [hit.query for hit in hits if hit.rank == top and hit.match]
    if full and top > 1:
        logger.warning("all %d hits of class %s match, so there may be more: raise top=", top, printable(full[0]))
    # If a classifier was given twice, `classes` has all its classes twice, under different names. So the labels cycle.
    named = []
    for label, melody in zip(cycle(committee.labels), classes, strict=False):
        named += [replace(hit, query=melody.name) for hit in hits if hit.query == label]
    return named, failed


def spot_classes(
    committee: Committee, listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Search for each class's notes, and have the classifier judge the places that are found.

    Returns:
        Each class's ``top`` hits, whose ``query`` is the name of the class; and an error for each file that failed.
    """
    melodies = [Melody(melody.name, melody.notes, has_tempo=False) for melody in committee.melodies()]
    more = replace(settings, top=min(settings.top + TUNING.spare_candidates, MOST_HITS))
    # A part of a class's melody is not an example of the class, so only the whole is searched for.
    candidates, failed = search(melodies, listing, as_written(model), more, workspace)
    hits, unread = judge_candidates(committee, candidates, listing, settings.top, settings.threshold, workspace)
    return hits, failed + unread
