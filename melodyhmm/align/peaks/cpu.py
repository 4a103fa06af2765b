"""``definition`` for the CPU, where a list of peaks is cheaper than a mask."""

import numpy as np
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel


@kernel()
def peaks(scores: NDArray, radius: int, floor: float, edges: NDArray) -> NDArray:
    """The indices of scores above ``floor`` that no other within ``radius`` beats. The first of equals wins."""
    found, count = np.empty(len(scores) // (radius + 1) + len(edges), np.int64), 0
    for stretch in range(len(edges) - 1):
        t = first = edges[stretch]
        while t < edges[stretch + 1]:
            ahead, reach = t + 1, min(edges[stretch + 1], t + radius + 1)
            while scores[t] > floor and ahead < reach and scores[ahead] <= scores[t]:
                ahead += 1
            unbeaten_ahead = scores[t] > floor and ahead == reach
            if unbeaten_ahead and (t == first or scores[max(first, t - radius) : t].max() < scores[t]):
                found[count] = t
                count += 1
            t = ahead
    return found[:count]


@kernel()
def heights_above(scores: NDArray, indices: NDArray, radius: int, share: float, edges: NDArray) -> NDArray:
    """The whole-number scores at ``indices``, less ``share`` of the mean of the positive ones within ``radius``."""
    sums, counts = np.zeros(len(scores) + 1, np.int64), np.zeros(len(scores) + 1, np.int32)
    for t in range(len(scores)):
        sums[t + 1], counts[t + 1] = sums[t] + max(0, scores[t]), counts[t] + (scores[t] > 0)
    heights = np.empty(len(indices), np.int64)
    for at, t in enumerate(indices):
        stretch = np.searchsorted(edges, t, "right")
        low, high = max(edges[stretch - 1], t - radius), min(edges[stretch], t + radius + 1)
        heights[at] = scores[t] - round(share * (sums[high] - sums[low]) / max(1, counts[high] - counts[low]))
    return heights


@kernel()
def standing_peaks(scores: NDArray, radius: int, reach: int, share: float, most: int) -> tuple[NDArray, NDArray]:
    """The ``most`` peaks of byte scores, by their height above ``share`` of the mean within ``reach``; and that mean.

    It looks at whole cells of ``radius`` scores, which is several times quicker than ``peaks`` and ``heights_above``.
    """
    cells = -(-len(scores) // radius)
    tops, sums = np.zeros(cells + 2, np.uint8), np.zeros(cells + 1, np.int64)
    for cell in range(cells):
        members, top, total = scores[cell * radius : (cell + 1) * radius], np.uint8(0), 0
        for at in range(len(members)):
            top, total = max(top, members[at]), total + members[at]
        tops[cell + 1], sums[cell + 1] = top, sums[cell] + total
    found = np.nonzero((tops[1:-1] > tops[:-2]) & (tops[1:-1] >= tops[2:]))[0]
    lows, highs = np.maximum(found - reach // radius, 0), np.minimum(found + reach // radius + 1, cells)
    means = (sums[highs] - sums[lows]) / ((highs - lows) * radius)
    depths = share * means - tops[found + 1]
    kept = np.nonzero(depths <= (np.partition(depths, most)[most] if len(found) > most else np.inf))[0]
    kept = kept[np.argsort(depths[kept], kind="mergesort")[:most]]
    ends = found[kept] * radius
    for at in range(len(ends)):
        ends[at] += scores[ends[at] : ends[at] + radius].argmax()
    return ends, means[kept]
