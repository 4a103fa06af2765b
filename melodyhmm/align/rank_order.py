"""The rank-order similarity of two sequences of whole numbers (Nokia report NRC-TR-2007-013, equations 7 to 10).

The query's sequence is the *key*. A window of the reference, as long as the key, scores for each pair of neighbours
whose values are found, within a tolerance, in the same order in the key.
"""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel

# Values lie within so much of zero, so that they fit in a byte.
WIDEST_VALUE = 127
# This stands in the place of each part's last value, and matches nothing.
PART_BREAK = 1000


def _nearest_positions(key: NDArray, tolerance: int) -> NDArray:
    """Tabulate equations 7 and 8: where in the key each value is found, from each place ``x`` of a window.

    Returns:
        A table in which ``[value + WIDEST_VALUE, x]`` is the position nearest to ``x`` at which the key matches the
        value, or -1 if it does so nowhere. Of two that are as near, the earlier is taken.
    """
    values = np.arange(-WIDEST_VALUE, WIDEST_VALUE + 1)
    matches = np.abs(values[:, None] - key) <= tolerance
    x = np.arange(len(key))
    far = 4 * len(key)
    behind = np.maximum.accumulate(np.where(matches, x, -far), 1)
    ahead = np.minimum.accumulate(np.where(matches, x, far)[:, ::-1], 1)[:, ::-1]
    nearest = np.where(ahead - x < x - behind, ahead, behind)
    return np.where(matches.any(1, keepdims=True), nearest, -1)


def _pair_scores(key: NDArray, distance_penalty: float) -> NDArray:
    """Tabulate r(a, b) of equation 9: what two neighbours score if they are found at the key's positions a and b.

    The table is indexed by ``b - a``. It is 0 at 0, 1 at 1, and falls by the factor ``distance_penalty`` from there on.
    """
    elements_between = np.arange(len(key))
    return np.r_[0, distance_penalty**elements_between].astype(np.float32)


def window_similarity(windows: NDArray, key: NDArray, tolerance: int, distance_penalty: float) -> NDArray:
    """Compute the similarity of equation 10, from 0 to 1, for each of some windows.

    Args:
        windows: ``[windows, len(key)]`` values of the reference.
        key: the query's values.
        tolerance: by how much two values may differ and still match.
        distance_penalty: the factor on a pair's score for each element that lies between its two in the key.
    """
    table_rows = windows.clip(max=WIDEST_VALUE) + WIDEST_VALUE
    positions = _nearest_positions(key, tolerance)[table_rows, np.arange(len(key))]
    positions[windows == PART_BREAK] = -1
    distances = np.diff(positions, axis=1).clip(min=0)
    first_is_found = positions[:, :-1] >= 0
    scores = _pair_scores(key, distance_penalty)[distances] * first_is_found
    return scores.mean(1)


class InvertedIndex:
    """The index of section 8: the places at which each value occurs, so that a query visits only its own values."""

    def __init__(self, values: NDArray) -> None:
        self._values = values
        begins_part = np.r_[True, values[:-1] == PART_BREAK]
        self._parts_begun = np.cumsum(begins_part)
        # The places of value v are `_places[_edges[v + WIDEST_VALUE] : _edges[v + WIDEST_VALUE + 1]]`.
        self._places = np.argsort(values, kind="stable")
        self._edges = np.searchsorted(values[self._places], np.arange(-WIDEST_VALUE, WIDEST_VALUE + 2))

    def similarities(self, key: NDArray, tolerance: int, distance_penalty: float, gap: int = 0) -> NDArray:
        """Compute the ``window_similarity`` of the window that starts at each place.

        The result has ``gap`` empty places before each part, so that a window can overhang one and reach no other.
        """
        spaced = np.arange(len(self._values))
        if gap:
            spaced += gap * self._parts_begun
        positions = _nearest_positions(key, tolerance)
        return _vote(self._values, self._places, self._edges, spaced, positions, _pair_scores(key, distance_penalty))


@kernel()
def _vote(
    values: NDArray, places: NDArray, edges: NDArray, spaced: NDArray, positions: NDArray, pair_scores: NDArray
) -> NDArray:
    """Let each pair of neighbours whose first value is in the key add its score to every window that holds it.

    Args:
        values: ``[places]``. The reference.
        places: Its places, sorted by their values.
        edges: Where each value's places begin in ``places``, indexed by ``value + WIDEST_VALUE``.
        spaced: ``[places]``. Each place's position in the result.
        positions: Where the key has each value, from ``_nearest_positions``.
        pair_scores: The score for each distance in the key, from ``_pair_scores``.

    Returns:
        The similarity, from 0 to 1, of the window that starts at each position.
    """
    pairs = positions.shape[1] - 1
    window_count = spaced[-1] + 1 if len(spaced) else 0
    # The first `pairs` totals are of windows that start before the reference does.
    totals = np.zeros(pairs + window_count, np.float32)
    votes = np.empty((len(positions), pairs), np.float32)
    for value in np.nonzero(positions[:, 0] >= 0)[0]:
        # What this value and each following one add to the windows that hold them, from the earliest to the latest.
        for following in range(len(positions)):
            for x in range(pairs):
                distance = positions[following, x + 1] - positions[value, x]
                votes[following, pairs - 1 - x] = pair_scores[max(0, distance)]
        for place in places[edges[value] : edges[value + 1]]:
            if place + 1 < len(values) and values[place + 1] != PART_BREAK:
                own_votes = votes[values[place + 1] + WIDEST_VALUE]
                own_totals = totals[spaced[place] + 1 :]
                for window in range(pairs):
                    own_totals[window] += own_votes[window]
    return totals[pairs:] / np.float32(pairs)
