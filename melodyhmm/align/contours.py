"""Measure distances between whole pitch curves, in any key and at any tempo, by dynamic time warping.

There are two distances. The strict one tells figures apart by a quarter tone or by their rhythm. The lenient one
forgives what singers do: intervals that are all too small or too large, and a key that drifts.

A *contour* is a pitch curve resampled to a fixed number of *points*. A *slip* is a pitch tracker's jump to a harmonic
of the true pitch, or to a multiple of its period.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.quantiser import hold
from melodyhmm.runtime.compiling import kernel


class Tolerance(NamedTuple):
    """What a warping pays for errors of pitch and for changes of speed.

    A point that is ``d`` semitones off costs ``d² / (d + soft)``, scaled so that ``farthest`` or more costs 1.
    """

    farthest: float  # semitones
    soft: float  # semitones, around which the cost turns from a square to a straight line
    warp: float  # the cost of a step at double or half speed


class Leniency(NamedTuple):
    """The tolerances of the two distances."""

    strict: Tolerance
    lenient: Tolerance


# These define the distances, on which saved classifiers rely. Most are compiled into the kernels.
_LATE_START = 1.0  # the cost of each point that is left out at a curve's start
_EARLY_END = 0.25  # the cost of each point that is left out at its end
_BAND = 0.3  # the share of the length by which a warping may leave the diagonal
_SCALE_TRUST = 0.7  # the power of the ratio of two curves' spreads by which their intervals are rescaled
_WIDEST_SCALE = 1.5  # the most that they are rescaled by
_DRIFT_SHARE = 8  # the key is averaged over an eighth of the curve to each side
_WIDEST_DRIFT = 2.0  # semitones; a greater error moves the key no further
_ADJUSTMENT_COST = 0.06  # for each semitone squared of drift, and for each unit of the log of the scale
_LONG_SLIP = 17.0  # semitones from the whole curve's median, beyond which a point is taken for the tracker's slip
_SHORT_SLIP = 10.5  # the same, from the median of the points within an eighth of the curve
_HARMONICS = 12 * np.log2([2, 3, 4, 5, 8])  # the semitones by which a tracker slips

_MARGIN = 2  # rows and columns before the first in a warping's tables, so that its inner loop needs no tests
_UNREACHED = 1e9  # the total of a cell that no warping reaches; fast math does not allow infinity


def contour(pitch: NDArray, points: int) -> NDArray:
    """Resample a pitch curve, from its first voiced frame to its last, and mend its slips.

    Args:
        pitch: ``[frames]`` semitones, with NaN where there is no pitch. At least one frame must have one.
        points: The length of the result.

    Returns:
        ``[points]`` float32 semitones around their mean.
    """
    voiced = np.flatnonzero(~np.isnan(pitch))
    held = hold(pitch[voiced[0] : voiced[-1] + 1])
    centres = ((np.arange(points) + 0.5) * len(held) / points).astype(int)
    reach = max(1, round(len(held) / points / 2))
    curve = np.median(_neighbourhoods(held, reach)[centres], axis=1)

    curve = _without_slips(curve, np.median(curve), _LONG_SLIP)
    local_medians = np.median(_neighbourhoods(curve, points // 8), axis=1)
    curve = _without_slips(curve, local_medians, _SHORT_SLIP)
    return (curve - curve.mean()).astype(np.float32)


def _without_slips(curve: NDArray, usual: NDArray, least: float) -> NDArray:
    """Move each point that is over ``least`` semitones from the ``usual`` pitch back by the nearest harmonic.

    Above, such a point is taken for a harmonic, and below, for a multiple of the period.
    """
    leaps = curve - usual
    sizes = np.abs(leaps)
    nearest_harmonics = _HARMONICS[np.abs(sizes[:, None] - _HARMONICS).argmin(axis=1)]
    return np.where(sizes > least, curve - np.sign(leaps) * nearest_harmonics, curve)


def _neighbourhoods(values: NDArray, reach: int) -> NDArray:
    """View the values within ``reach`` of each one, as ``[values, 2 * reach + 1]``. The two ends are held."""
    return sliding_window_view(np.pad(values, reach, mode="edge"), 2 * reach + 1)


@kernel()
def distances(contours: NDArray, others: NDArray, leniency: Leniency) -> NDArray:
    """Compare each of ``[contours, points]`` curves with each of ``[others, points]``.

    The result is ``[contours, others, 2]``, with the strict and then the lenient distance. Each is from 0 to about 1.
    """
    result = np.zeros((len(contours), len(others), 2))
    for row, one in enumerate(contours):
        for column, other in enumerate(others):
            lenient, differences = lenient_distance(one, other, leniency.lenient)
            # The strict distance only moves the first curve into the other's key.
            key = np.float32(np.median(differences))
            strict, _ = align(one - key, other, leniency.strict)
            result[row, column, 0] = strict
            result[row, column, 1] = lenient
    return result


@kernel()
def lenient_distance(one: NDArray, other: NDArray, tolerance: Tolerance) -> tuple[float, NDArray]:
    """Compare two contours after evening out the size of their intervals and the drift of their key.

    A first, plain warping shows what to even out. A second gives the distance, to which the adjustment adds a cost.

    Returns:
        The distance, and the differences in semitones between the points that the first warping paired.
    """
    _, partners = align(one, other, tolerance)
    paired = np.flatnonzero(partners >= 0)
    ours = one[paired]
    theirs = other[partners[paired]]

    # `scale` is how much wider our intervals are than theirs. The added 1 keeps the ratio finite for a flat curve.
    variance_ratio = (ours.var() * len(ours) + 1) / (theirs.var() * len(ours) + 1)
    scale = variance_ratio ** (_SCALE_TRUST / 2)
    scale = min(max(scale, 1 / _WIDEST_SCALE), _WIDEST_SCALE)
    half_scale = np.float32(np.sqrt(scale))  # each curve goes half the way
    errors = ours / half_scale - theirs * half_scale
    key = np.float32(np.median(errors))
    drift = _drift(errors - key, paired, len(one))

    distance, _ = align(one / half_scale - key - drift, other * half_scale, tolerance)
    adjustment = _ADJUSTMENT_COST * (np.mean(drift**2) + abs(np.log(scale)))
    return distance + adjustment, ours - theirs


@kernel()
def _drift(errors: NDArray, paired: NDArray, points: int) -> NDArray:
    """Estimate the key's drift at each point, as the running mean of the ``errors`` of the ``paired`` points."""
    all_errors = np.zeros(points, np.float32)
    all_errors[paired] = np.clip(errors, -_WIDEST_DRIFT, _WIDEST_DRIFT)
    reach = points // _DRIFT_SHARE
    drift = np.empty_like(all_errors)
    for point in range(points):
        drift[point] = all_errors[max(0, point - reach) : point + reach + 1].mean()
    return drift


@kernel(fastmath=True, error_model="numpy")
def align(one: NDArray, other: NDArray, tolerance: Tolerance) -> tuple[float, NDArray]:
    """Warp one float32 contour onto another of the same length, at half to double speed.

    With ``cost[i, j]`` for pairing ``one[i]`` with ``other[j]``:

        total[i, j] = cost[i, j] + min of  total[i - 1, j - 1]                              (even)
                                           total[i - 1, j - 2] + cost[i, j - 1] / 2 + warp  (fast)
                                           total[i - 2, j - 1] + cost[i - 1, j] / 2 + warp  (slow)

    A warping starts at the first point of either curve and ends at the last of either, and pays for what it leaves out.

    Returns:
        The least total, divided by the number of points; and each point's partner in ``other``, or -1 if it has none.
    """
    points = len(one)
    reach = int(_BAND * points)
    half = np.float32(0.5)
    farthest = np.float32(tolerance.farthest)
    soft = np.float32(tolerance.soft)
    warp = np.float32(tolerance.warp)
    unit = (farthest + soft) / (farthest * farthest)  # this makes an error of `farthest` cost 1
    costs = np.zeros((points + _MARGIN, points + _MARGIN), np.float32)
    totals = np.full((points + _MARGIN, points + _MARGIN), _UNREACHED, np.float32)
    for i in range(points):
        first = max(0, i - reach)
        last = min(points, i + reach + 1)
        row = i + _MARGIN
        column = first + _MARGIN
        # The loops count from 0 over views of the row's band, so that they are compiled to run in vector lanes.
        band = other[first:last]
        cost = costs[row, column:]
        for j in range(last - first):
            off = min(abs(one[i] - band[j]), farthest)
            cost[j] = unit * off * off / (off + soft)

        total = totals[row, column:]
        even = totals[row - 1, column - 1 :]
        fast = totals[row - 1, column - 2 :]
        slow = totals[row - 2, column - 1 :]
        passed_by_fast = costs[row, column - 1 :]
        passed_by_slow = costs[row - 1, column:]
        for j in range(last - first):
            warped = min(fast[j] + half * passed_by_fast[j], slow[j] + half * passed_by_slow[j]) + warp
            total[j] = cost[j] + min(even[j], warped)

        # Warpings start all along the first row, and in the first column as long as the band includes it.
        starting_cells = last if i == 0 else 1 - first
        for j in range(starting_cells):
            total[j] = cost[j] + _LATE_START * (i + j)

    least, row, column = _best_end(totals, reach)
    return least / points, _partners(costs, totals, row, column, warp)


@kernel(fastmath=True, error_model="numpy")
def _best_end(totals: NDArray, reach: int) -> tuple[float, int, int]:
    """Find the cell at which the best warping ends, in the last row or column of ``align``'s totals.

    It may leave out up to ``reach`` points at the end of either curve, and pays ``_EARLY_END`` for each.

    Returns:
        Its total with that cost, its row and its column.
    """
    last = len(totals) - 1
    points = len(totals) - _MARGIN
    least = np.inf
    best_row = 0
    best_column = 0
    for left_out in range(min(reach + 1, points)):
        for row, column in ((last, last - left_out), (last - left_out, last)):
            total = totals[row, column] + _EARLY_END * left_out
            if total < least:
                least = total
                best_row = row
                best_column = column
    return least, best_row, best_column


@kernel(fastmath=True, error_model="numpy")
def _partners(costs: NDArray, totals: NDArray, row: int, column: int, warp: np.float32) -> NDArray:
    """Follow the best warping back from the cell ``[row, column]`` of ``align``'s tables of costs and totals.

    ``warp`` is the cost of a step at double or half speed. The result is ``[points]``: the point of the second curve
    that each point of the first is paired with, or -1.
    """
    half = np.float32(0.5)
    partners = np.full(len(totals) - _MARGIN, -1)
    partners[row - _MARGIN] = column - _MARGIN
    while row > _MARGIN and column > _MARGIN:
        by_fast = totals[row - 1, column - 2] + half * costs[row, column - 1]
        by_slow = totals[row - 2, column - 1] + half * costs[row - 1, column]
        if totals[row - 1, column - 1] <= min(by_fast, by_slow) + warp:
            row -= 1
            column -= 1
        elif by_fast <= by_slow:
            row -= 1
            column -= 2
        else:
            partners[row - 1 - _MARGIN] = column - _MARGIN  # the point that a slow step passes
            row -= 2
            column -= 1
        partners[row - _MARGIN] = column - _MARGIN
    return partners
