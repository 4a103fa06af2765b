"""Where are a classifier's classes played? A search proposes candidates, and the classifier judges them."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

from melodyhmm.classify.model import Classifier
from melodyhmm.classify.spotting import judge_candidates
from melodyhmm.errors import FileError, printable
from melodyhmm.melody import Melody
from melodyhmm.models.base import StagedModel
from melodyhmm.output.hits import Hit
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings, search

_SPARE_CANDIDATES = 70  # of each class, beyond the hits asked for
logger = logging.getLogger(__name__)


def spot(
    classifier: Classifier,
    classes: Sequence[Melody],
    listing: Listing,
    model: StagedModel,
    settings: SearchSettings,
    workspace: Workspace,
) -> tuple[list[Hit], list[FileError]]:
    """Each class's ``top`` hits, in order, and the files that failed."""
    plain, whole, top = [Melody(m.name, m.notes, has_tempo=False) for m in classes], copy(model), settings.top
    whole.as_written = True  # a part of a figure is not the figure
    candidates, failed = search(
        plain, listing, whole, replace(settings, top=min(top + _SPARE_CANDIDATES, MOST_HITS)), workspace
    )
    names = dict(zip((melody.name for melody in classes), classifier.labels, strict=True))
    candidates = [replace(hit, query=names[hit.query]) for hit in candidates]
    hits, unread = judge_candidates(classifier, candidates, listing, top, settings.threshold, workspace)
    if full := [hit.query for hit in hits if hit.rank == top > 1 and hit.match]:
        logger.warning("all %d hits of class %s match, so there may be more: raise top=", top, printable(full[0]))
    name_of = {label: name for name, label in names.items()}
    return [replace(hit, query=name_of[hit.query]) for hit in hits], failed + unread
