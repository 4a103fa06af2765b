import numpy as np
import pytest
import torch

from melodyhmm import semimarkov as sm


def two_states(longest, transitions=((0, 1), (1, 0)), gap=5.0):
    emissions = sm.GaussianEmissions([[0.0], [gap]], [[1.0], [1.0]])
    return sm.SemiMarkovModel([1, 1], transitions, sm.GaussianDurations([10.0, 10], [3.0, 3], longest), emissions)


def runs(lengths):
    levels = np.repeat(np.arange(len(lengths)) % 2 * 5.0, lengths)
    return [levels + np.random.default_rng(0).normal(size=len(levels))]


@pytest.mark.parametrize("method", ["em", "viterbi"])
@pytest.mark.parametrize("lengths", [[10, 9, 11, 8] * 10 + [150, 10], [200, 200], [60, 10] * 5, [45, 10] * 8])
def test_a_run_far_longer_than_longest_gets_a_warning(lengths, method):
    with pytest.warns(UserWarning, match="state 0.* longest=20") as caught:
        two_states(20).fit(runs(lengths), method=method)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_no_warning_where_the_model_allows_the_data():
    two_states(20, np.ones((2, 2))).fit(runs([200, 200]))
    two_states(300).fit(runs([200, 200]))
    for gap in (0.3, 1, 5):
        two_states(20, gap=gap).fit([two_states(20, gap=gap).sample(3000, torch.Generator().manual_seed(0))[0]])
