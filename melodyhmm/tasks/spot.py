"""Where are a classifier's classes played? A search proposes candidates, and the classifier judges them."""

import logging
from collections.abc import Sequence
from copy import copy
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
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, search
from melodyhmm.tasks.spotting import judge_candidates

_SPARE_CANDIDATES = 70  # of each class, beyond the hits asked for
logger = logging.getLogger(__name__)


def spot(
    classifier: Queryable,
    classes: Sequence[Melody],
    listing: Listing,
    model: StagedModel,
    settings: SearchSettings,
    workspace: Workspace,
) -> tuple[list[Hit], list[FileError]]:
    """Each class's ``top`` hits, in order, under the names of ``classes``; and the files that failed."""
    committee = committee_of(classifier)
    (hits, failed), top = spotted(committee, listing, model, settings, workspace), settings.top
    if full := [hit.query for hit in hits if hit.rank == top > 1 and hit.match]:
        logger.warning("all %d hits of class %s match, so there may be more: raise top=", top, printable(full[0]))
    # A classifier that is in a list twice comes as one run of classes.
    names = zip(cycle(committee.labels), (melody.name for melody in classes), strict=False)
    return [replace(hit, query=name) for label, name in names for hit in hits if hit.query == label], failed


def spotted(
    committee: Committee, listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """A hit's ``query`` is its class."""
    plain, whole = [Melody(m.name, m.notes, has_tempo=False) for m in committee.melodies()], copy(model)
    whole.as_written = True  # a part of a figure is not the figure
    more = replace(settings, top=min(settings.top + _SPARE_CANDIDATES, MOST_HITS))
    candidates, failed = search(plain, listing, whole, more, workspace)
    hits, unread = judge_candidates(committee, candidates, listing, settings.top, settings.threshold, workspace)
    return hits, failed + unread
