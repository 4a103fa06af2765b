"""Distances between whole pitch curves, in any key and at any tempo.

There are two. The strict one tells figures apart by a quarter tone or by their rhythm. The lenient one forgives what
singers do: intervals that are all too small or too large, and a key that drifts.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.quantiser import hold
from melodyhmm.runtime.compiling import kernel


class Tolerance(NamedTuple):
    """A point that is ``d`` semitones off costs ``d² / (d + soft)``, scaled so that ``farthest`` or more costs 1."""

    farthest: float
    soft: float
    warp: float  # the cost of a step at double or half speed


class Leniency(NamedTuple):
    strict: Tolerance
    lenient: Tolerance


# These define the distances, on which saved classifiers rely.
_LATE_START, _EARLY_END = 1.0, 0.25  # the cost of each point that is left out
_SCALE_TRUST, _WIDEST_SCALE = 0.7, 1.5
_DRIFT_SHARE, _WIDEST_DRIFT = 8, 2.0  # the key is averaged over an eighth of the curve to each side; semitones
_ADJUSTMENT_COST = 0.06
_BAND = 0.3  # of the length: how far an alignment may leave the diagonal
_SHORT_SLIP, _LONG_SLIP = 10.5, 17.0  # semitones
_HARMONICS = 12 * np.log2([2, 3, 4, 5, 8])


def contour(pitch: NDArray, points: int) -> NDArray:
    """A pitch curve from its first voiced frame to its last, as ``[points]`` semitones around their mean."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    curve = hold(pitch[voiced[0] : voiced[-1] + 1])
    centres = ((np.arange(points) + 0.5) * len(curve) / points).astype(int)
    curve = np.median(_around(curve, max(1, round(len(curve) / points / 2)))[centres], 1)
    curve = _without_slips(curve, np.median(curve), _LONG_SLIP)
    curve = _without_slips(curve, np.median(_around(curve, points // 8), 1), _SHORT_SLIP)
    return (curve - curve.mean()).astype(np.float32)


def _without_slips(curve: NDArray, usual: NDArray, least: float) -> NDArray:
    """A point over ``least`` from the ``usual`` pitch is taken for a harmonic, or for a multiple of the period."""
    leap = curve - usual
    nearest = _HARMONICS[np.abs(np.abs(leap)[:, None] - _HARMONICS).argmin(1)]
    return curve - np.sign(leap) * nearest * (np.abs(leap) > least)


def _around(values: NDArray, reach: int) -> NDArray:
    return sliding_window_view(np.pad(values, reach, mode="edge"), 2 * reach + 1)


@kernel()
def distances(contours: NDArray, others: NDArray, leniency: Leniency) -> NDArray:
    """``[contours, others, 2]``: the strict and the lenient distance, from 0 to about 1."""
    result = np.zeros((len(contours), len(others), 2))
    for row, one in enumerate(contours):
        for column, other in enumerate(others):
            result[row, column, 1], apart = lenient_distance(one, other, leniency.lenient)
            result[row, column, 0] = align(one - np.float32(np.median(apart)), other, leniency.strict)[0]
    return result


@kernel()
def lenient_distance(one: NDArray, other: NDArray, tolerance: Tolerance) -> tuple[float, NDArray]:
    """Also gives the differences between the points that a plain alignment pairs."""
    partners = align(one, other, tolerance)[1]
    paired = np.flatnonzero(partners >= 0)
    ours, theirs = one[paired], other[partners[paired]]
    ratio = (ours.var() * len(ours) + 1) / (theirs.var() * len(ours) + 1)
    scale = min(max(ratio ** (_SCALE_TRUST / 2), 1 / _WIDEST_SCALE), _WIDEST_SCALE)
    half = np.float32(np.sqrt(scale))  # each curve goes half the way
    errors = ours / half - theirs * half
    key = np.float32(np.median(errors))
    drift = _drift(errors - key, paired, len(one))
    adjustment = _ADJUSTMENT_COST * (np.mean(drift**2) + abs(np.log(scale)))
    return align(one / half - key - drift, other * half, tolerance)[0] + adjustment, ours - theirs


@kernel()
def _drift(errors: NDArray, at: NDArray, points: int) -> NDArray:
    """The running mean of the ``errors`` at points ``at``."""
    spread, reach = np.zeros(points, np.float32), points // _DRIFT_SHARE
    spread[at] = np.clip(errors, -_WIDEST_DRIFT, _WIDEST_DRIFT)
    drift = np.empty_like(spread)
    for point in range(points):
        drift[point] = spread[max(0, point - reach) : point + reach + 1].mean()
    return drift


@kernel(fastmath=True, error_model="numpy")
def align(one: NDArray, other: NDArray, tolerance: Tolerance) -> tuple[float, NDArray]:
    """Dynamic time warping at half to double speed: the cost for each point, and each point's partner or -1."""
    points, reach, half = len(one), int(_BAND * len(one)), np.float32(0.5)
    farthest, soft, warp = np.float32(tolerance.farthest), np.float32(tolerance.soft), np.float32(tolerance.warp)
    unit = (farthest + soft) / (farthest * farthest)
    # Two rows and columns of margin spare the inner loop its tests, so that it runs in vector lanes.
    costs, totals = np.zeros((points + 2, points + 2), np.float32), np.full((points + 2, points + 2), 1e9, np.float32)
    for i in range(points):
        first, last = max(0, i - reach), min(points, i + reach + 1)
        cost, near = costs[i + 2, first + 2 : last + 2], other[first:last]
        for j in range(last - first):
            off = min(abs(one[i] - near[j]), farthest)
            cost[j] = unit * off * off / (off + soft)
        total, left, above = totals[i + 2, first + 2 :], costs[i + 2, first + 1 :], costs[i + 1, first + 2 :]
        even, fast, slow = totals[i + 1, first + 1 :], totals[i + 1, first:], totals[i, first + 1 :]
        for j in range(last - first):
            total[j] = cost[j] + min(even[j], min(fast[j] + half * left[j], slow[j] + half * above[j]) + warp)
        for j in range(last if i == 0 else 1 - first):
            total[j] = cost[j] + _LATE_START * (i + j)

    least, i, j = np.inf, 0, 0
    for left_out in range(min(reach + 1, points)):
        for row, column in ((points + 1, points + 1 - left_out), (points + 1 - left_out, points + 1)):
            if totals[row, column] + _EARLY_END * left_out < least:
                least, i, j = totals[row, column] + _EARLY_END * left_out, row, column
    partners = np.full(points, -1)
    partners[i - 2] = j - 2
    while i > 2 and j > 2:
        by_fast = totals[i - 1, j - 2] + half * costs[i, j - 1]
        by_slow = totals[i - 2, j - 1] + half * costs[i - 1, j]
        if totals[i - 1, j - 1] <= min(by_fast, by_slow) + warp:
            i, j = i - 1, j - 1
        elif by_fast <= by_slow:
            i, j = i - 1, j - 2
        else:
            partners[i - 3] = j - 2
            i, j = i - 2, j - 1
        partners[i - 2] = j - 2
    return least / points, partners
