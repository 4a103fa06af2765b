from itertools import product

import numpy as np
import pytest

from melodyhmm.searching.query.switching import choose_frames


@pytest.mark.parametrize("frames", [1, 2, 9])
@pytest.mark.parametrize("seed", range(5))
def test_frames_are_chosen_as_by_trying_every_labelling(frames, seed):
    random = np.random.default_rng(seed)
    gains = random.normal(size=frames)
    switch_costs = random.uniform(0, 1, frames - 1)

    def score(is_chosen):
        return gains[is_chosen].sum() - switch_costs[np.diff(is_chosen)].sum()

    labellings = np.array(list(product([False, True], repeat=frames)))
    np.testing.assert_array_equal(choose_frames(gains, switch_costs), max(labellings, key=score))
