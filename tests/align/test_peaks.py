from itertools import pairwise

import numpy as np
import pytest
import torch

from melodyhmm.align.peaks import picker
from melodyhmm.align.peaks.cpu import heights_above, peaks

SCORES = np.random.default_rng(0).integers(-3000, 8000, 50).astype(np.int16)
EDGES = np.array([0, 4, 4, 30, 50])


def neighbourhoods(radius):
    return [
        SCORES[max(low, t - radius) : min(high, t + radius + 1)]
        for low, high in pairwise(EDGES)
        for t in range(low, high)
    ]


def test_heights_are_above_the_mean_of_their_own_stretch():
    expected = SCORES - 0.6 * np.array([near[near > 0].mean() for near in neighbourhoods(7)])
    np.testing.assert_allclose(heights_above(SCORES, np.arange(50), 7, 0.6, EDGES), expected, atol=0.5)


@pytest.mark.parametrize("radius", [1, 3, 40])
def test_a_peak_is_the_greatest_near_it_in_its_own_stretch(radius):
    expected = [t for t, near in enumerate(neighbourhoods(radius)) if SCORES[t] == near.max() > 100]
    assert peaks(SCORES, radius, 100.0, EDGES).tolist() == expected


@pytest.mark.parametrize("levels", [2, 256], ids=["with ties", "without"])
@pytest.mark.parametrize(("radius", "reach"), [(1, 2), (4, 30), (40, 9)])
def test_the_kernels_equal_the_definition(levels, radius, reach):
    scores = torch.randint(levels, (2, 300), dtype=torch.uint8, generator=torch.Generator().manual_seed(radius))

    def picked(compiled):
        edges = torch.tensor([0, 4, 130, 300])
        around = (reach, 0.6)
        ends, heights = picker.best_peaks(scores[0].short(), radius, edges, range(3, 290), 50, around, compiled)
        standing, means = picker.standing_peaks(scores, [radius, radius + 2], *around, 7, compiled)
        return ends[heights > 0], heights[heights > 0], standing, means[standing >= 0]

    torch.testing.assert_close(picked(True), picked(False))
