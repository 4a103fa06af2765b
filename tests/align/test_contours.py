from functools import cache

import numpy as np
import pytest

from melodyhmm.align import contours
from melodyhmm.align.contours import align, contour
from melodyhmm.learning.pinned import LENIENCY

CURVE = np.repeat([60.0, 62, 65, 69, 64, 59, 62, 67], [20, 10, 30, 20, 15, 25, 10, 30])

STRICT, LENIENT = LENIENCY


def distances(curves, others):
    return contours.distances(curves, others, LENIENCY)


def by_recursion(one, other, tolerance):
    farthest, soft, warp = tolerance
    off = np.minimum(np.abs(one[:, None] - other), farthest)
    points = len(one)
    cost = off**2 / (off + soft) / (farthest**2 / (farthest + soft))
    reach = int(0.3 * points)

    def inside(i, j):
        return cost[i, j] if abs(i - j) <= reach else 0

    @cache
    def total(i, j):
        if min(i, j) < 0 or abs(i - j) > reach:
            return np.inf
        if min(i, j) == 0:
            return cost[i, j] + i + j
        warped = min(total(i - 1, j - 2) + inside(i, j - 1) / 2, total(i - 2, j - 1) + inside(i - 1, j) / 2)
        return cost[i, j] + min(total(i - 1, j - 1), warped + warp)

    last = points - 1
    return min(min(total(last, last - out), total(last - out, last)) + out / 4 for out in range(points)) / points


@pytest.mark.parametrize("tolerance", [STRICT, LENIENT])
def test_the_kernel_equals_the_recursion(tolerance):
    rng = np.random.default_rng(0)
    for points in rng.integers(4, 40, 30):
        one, other = rng.normal(0, 0.5, (2, points)).cumsum(1).astype(np.float32)
        cost, partners = align(one, other, tolerance)
        assert cost == pytest.approx(by_recursion(one, other, tolerance), abs=1e-5)
        assert np.diff(partners[partners >= 0]).min() >= 0


def between(pitch):
    return distances(contour(pitch, 96)[None], contour(CURVE, 96)[None])[0, 0]


def test_key_tempo_silence_and_harmonics_do_not_count():
    slipped = np.where(CURVE == 64, CURVE + 12 * np.log2(5), CURVE)
    assert between(np.r_[np.nan, np.repeat(slipped, 3) + 4.3, np.nan]).max() < 0.02


def test_only_the_lenient_distance_forgives_small_intervals():
    strict, lenient = between(CURVE * 0.75)
    assert lenient < 0.05 < 0.4 < strict
    assert between(CURVE[::-1])[1] > 0.3
