"""Compare a new pattern's occurrences with those of the better patterns that are already listed.

Throughout, ``new`` has the occurrences of one pattern, ``listed`` has those of all the better ones, and ``shared`` is
the ``[new, listed]`` table of ``shared_seconds``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.tuning import DISCOVERY


class OccurrenceSpans(NamedTuple):
    """Where occurrences lie. Each array has an item for each occurrence."""

    pieces: NDArray  # the number of the piece of music that each lies in
    starts: NDArray  # seconds
    ends: NDArray
    patterns: NDArray  # the rank of the pattern that each belongs to

    @classmethod
    def none(cls) -> "OccurrenceSpans":
        return cls(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, int))

    @property
    def lengths(self) -> NDArray:
        return self.ends - self.starts

    def followed_by(self, others: "OccurrenceSpans") -> "OccurrenceSpans":
        return OccurrenceSpans(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


def shared_seconds(new: OccurrenceSpans, listed: OccurrenceSpans) -> NDArray:
    """Measure how long each new occurrence sounds together with each listed one, as ``[new, listed]`` seconds."""
    shared = np.minimum(new.ends[:, None], listed.ends) - np.maximum(new.starts[:, None], listed.starts)
    is_same_piece = new.pieces[:, None] == listed.pieces
    return np.where(is_same_piece, shared.clip(min=0), 0)


def is_near_copy(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> bool:
    """Check whether so many of a new pattern's occurrences coincide with listed ones that it is not worth listing.

    Two occurrences coincide if they share more than ``near_copy_overlap`` of their union.
    """
    unions = new.lengths[:, None] + listed.ends - listed.starts - shared
    is_nearly_listed = (shared > DISCOVERY.near_copy_overlap * unions).any(axis=1)
    return bool(is_nearly_listed.mean() >= DISCOVERY.near_copy_share)


def is_mere_piece(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> bool:
    """Check whether a new pattern is only a piece of a listed one, and so comes nowhere that is not known already.

    It is if that pattern covers its occurrences, and holds it only once. So a motif that comes twice in a section is
    news, as is one that also comes outside it. A riff that is begun at another note is not, and nor are several turns.
    """
    for pattern in np.unique(listed.patterns):
        shares = shared[:, listed.patterns == pattern] / new.lengths[:, None]
        covered = shares.sum(axis=1)
        is_covered = covered.mean() >= DISCOVERY.covered_share and covered.min() > 0
        holds_it_once = shares.sum(axis=0).max() < 1.5  # nearer to once than to twice
        if is_covered and holds_it_once:
            return True
    return False


def crosses_an_edge(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> NDArray:
    """Mark the new occurrences that lie partly inside a listed one and partly outside it, as a ``[new]`` mask.

    That counts against a pattern, since the sections of a piece lie inside each other, or apart.
    """
    shares_of_shorter = shared / np.minimum(new.lengths[:, None], listed.lengths)
    reaches_in = shares_of_shorter > DISCOVERY.most_overlap
    sticks_out = shares_of_shorter < 1 - DISCOVERY.most_overlap
    return (reaches_in & sticks_out).any(axis=1)


def implied_shares(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> NDArray:
    """Measure the share of each new occurrence that the listed patterns already explain.

    If a motif lies in a section that comes twice, then its second occurrence is no news. So a stretch of an occurrence
    is implied if a listed pattern pairs it with the same place in an occurrence that comes before it in ``new``.

    Returns:
        ``[new]`` shares from 0 to 1: the most of each occurrence that follows from any one earlier occurrence.
    """
    # These have an item for each overlap of a new occurrence with a listed one. A place is where the overlap's middle
    # lies in an occurrence, from 0 at its start to 1 at its end.
    new_rows, listed_rows = np.nonzero(shared)
    overlap_starts = np.maximum(new.starts[new_rows], listed.starts[listed_rows])
    overlap_ends = np.minimum(new.ends[new_rows], listed.ends[listed_rows])
    middles = (overlap_starts + overlap_ends) / 2
    new_lengths = new.lengths[new_rows]
    shares = shared[new_rows, listed_rows] / new_lengths
    places_in_new = (middles - new.starts[new_rows]) / new_lengths
    places_in_listed = (middles - listed.starts[listed_rows]) / listed.lengths[listed_rows]
    patterns = listed.patterns[listed_rows]

    # These compare each overlap with each other.
    distances = np.abs(places_in_new[:, None] - places_in_new) + np.abs(places_in_listed[:, None] - places_in_listed)
    is_same_pattern = patterns[:, None] == patterns
    comes_later = new_rows[:, None] > new_rows
    later, earlier = np.nonzero(is_same_pattern & comes_later & (distances < DISCOVERY.same_place))

    implied_by_each = np.zeros((len(new.starts), len(new.starts)))
    np.add.at(implied_by_each, (new_rows[later], new_rows[earlier]), shares[later])
    return implied_by_each.max(axis=1).clip(max=1)
