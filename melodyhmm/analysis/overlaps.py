"""Judge a pattern's occurrences against those of the better patterns that are already listed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.tuning import DISCOVERY


class OccurrenceSpans(NamedTuple):
    """Where occurrences lie. Each array has an item for each occurrence."""

    pieces: NDArray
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
    """Say whether so many of a pattern's occurrences are nearly listed ones that it is not worth listing.

    Here and below, ``shared`` is from ``shared_seconds``.
    """
    unions = new.lengths[:, None] + listed.ends - listed.starts - shared
    is_nearly_listed = (shared > DISCOVERY.near_copy_overlap * unions).any(axis=1)
    return bool(is_nearly_listed.mean() >= DISCOVERY.near_copy_share)


def crosses_an_edge(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> NDArray:
    """Mark the new occurrences that straddle a listed one's edge. Music's parts lie inside each other, or apart."""
    shares_of_shorter = shared / np.minimum(new.lengths[:, None], listed.lengths)
    reaches_in = shares_of_shorter > DISCOVERY.most_overlap
    sticks_out = shares_of_shorter < 1 - DISCOVERY.most_overlap
    return (reaches_in & sticks_out).any(axis=1)


def implied_shares(new: OccurrenceSpans, listed: OccurrenceSpans, shared: NDArray) -> NDArray:
    """Measure the share of each new occurrence that the listed patterns already explain.

    If a motif lies in a section that comes twice, then its second occurrence is no news. So a stretch of an occurrence
    is implied if a listed pattern pairs it with the same place in an occurrence that comes before it in ``new``.
    """
    # These have an item for each overlap of a new occurrence with a listed one.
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
