"""Judging a query's hits against the places where it is truly played."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from melodyhmm.evaluation.metrics import Judged
from melodyhmm.spans import Span, overlap

RIGHT_OVERLAP = 0.5  # a hit is right if its overlap with a required place is this share of their union
NEAR_OVERLAP = 0.3  # a hit that overlaps an optional place by this share counts as neither right nor wrong


@dataclass(frozen=True)
class Place(Span):
    """Where a query is truly played. If only the file is known, it runs from 0 to infinity.

    A place that is not ``required`` is a near variant of the query. A hit there is neither right nor wrong.
    """

    required: bool

    @property
    def is_whole_file(self) -> bool:
        return self.end == math.inf

    def share_with(self, hit: Span) -> float:
        """Compute a hit's overlap with this place, as a share of their union. A whole file gives 1 for any hit."""
        if hit.file != self.file:
            return 0.0
        return 1.0 if self.is_whole_file else overlap(hit, self)


def judge(hits: Sequence[Span], places: Sequence[Place]) -> Judged:
    """Mark each of one query's ranked hits as right or wrong. Each required place makes only one hit right.

    A hit on an optional place is left out of the ranking. Where only files are known, each file counts once, at its
    best rank.
    """
    unclaimed = [place for place in places if place.required]
    optional = [place for place in places if not place.required]
    total = len(unclaimed)
    if places[0].is_whole_file:
        hits = list({hit.file: hit for hit in hits}.values())
    verdicts = []
    for hit in hits:
        claimed = next((place for place in unclaimed if place.share_with(hit) >= RIGHT_OVERLAP), None)
        if claimed:
            unclaimed.remove(claimed)
            verdicts.append(True)
        elif not any(place.share_with(hit) >= NEAR_OVERLAP for place in optional):
            verdicts.append(False)
    return Judged(verdicts, total)
