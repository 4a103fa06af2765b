"""Picking the places that stand out in a curve of scores."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel


@kernel()
def peaks(scores: NDArray, radius: int, floor: float) -> NDArray:
    """The indices of scores above ``floor`` that no other within ``radius`` beats. The first of equals wins."""
    found, count, t = np.empty(len(scores) // (radius + 1) + 1, np.int64), 0, 0
    while t < len(scores):
        ahead = t + 1
        while scores[t] > floor and ahead < min(len(scores), t + radius + 1) and scores[ahead] <= scores[t]:
            ahead += 1
        unbeaten_ahead = scores[t] > floor and ahead == min(len(scores), t + radius + 1)
        if unbeaten_ahead and (t == 0 or scores[max(0, t - radius) : t].max() < scores[t]):
            found[count] = t
            count += 1
        t = ahead
    return found[:count]


@kernel()
def heights_above(scores: NDArray, indices: NDArray, radius: int, share: float) -> NDArray:
    """The whole-number scores at ``indices``, less ``share`` of the mean of those within ``radius``.

    Negative scores count as zero, and so do those beyond the ends.
    """
    sums = np.zeros(len(scores) + 1, np.int64)
    for t in range(len(scores)):
        sums[t + 1] = sums[t] + max(0, scores[t])
    heights = np.empty(len(indices), np.int64)
    for at, t in enumerate(indices):
        around = sums[min(len(scores), t + radius + 1)] - sums[max(0, t - radius)]
        heights[at] = scores[t] - round(share * around / (2 * radius + 1))
    return heights


@kernel()
def standing_peaks(scores: NDArray, radius: int, reach: int, share: float, most: int) -> tuple[NDArray, NDArray]:
    """The ``most`` peaks of byte scores that stand highest above ``share`` of the mean within ``reach``, and that mean.

    It looks at whole cells of ``radius`` scores, which is several times quicker than ``peaks`` and ``heights_above``.
    """
    cells = -(-len(scores) // radius)
    tops, sums = np.zeros(cells + 2, np.uint8), np.zeros(cells + 1, np.int64)
    for cell in range(cells):
        own, top, total = scores[cell * radius : (cell + 1) * radius], np.uint8(0), 0
        for at in range(len(own)):
            top, total = max(top, own[at]), total + own[at]
        tops[cell + 1], sums[cell + 1] = top, sums[cell] + total
    found = np.nonzero((tops[1:-1] > tops[:-2]) & (tops[1:-1] >= tops[2:]))[0]
    lows, highs = np.maximum(found - reach // radius, 0), np.minimum(found + reach // radius + 1, cells)
    means = (sums[highs] - sums[lows]) / ((highs - lows) * radius)
    depths = share * means - tops[found + 1]
    kept = (
        np.nonzero(depths <= np.partition(depths, most)[most])[0][: most + 1]
        if len(found) > most
        else np.arange(len(found))
    )
    ends = found[kept] * radius
    for at in range(len(ends)):
        ends[at] += scores[ends[at] : ends[at] + radius].argmax()
    return ends, means[kept]
