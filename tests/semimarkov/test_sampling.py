import itertools
from collections import Counter

import pytest
import torch

from melodyhmm import semimarkov as sm

pytestmark = pytest.mark.slow


def model(transitions, final, censored):
    durations = sm.TabularDurations([[1, 2, 1], [3, 0, 1]])
    return sm.SemiMarkovModel([1, 2], transitions, durations, sm.CategoricalEmissions(torch.eye(2)), final, censored)


@pytest.mark.parametrize("censored", [True, False])
@pytest.mark.parametrize("final", [None, [0, 1], [3, 1]])
def test_sequences_are_drawn_as_often_as_the_model_says(final, censored):
    own, generator = model([[0, 1], [1, 1]], final, censored), torch.Generator().manual_seed(0)
    every = list(itertools.product((0, 1), repeat=4))
    drawn = Counter(tuple(own.sample(4, generator)[0].tolist()) for _ in range(1000))
    for sequence, chance in zip(every, own(every).softmax(0).tolist(), strict=True):
        assert drawn[sequence] / 1000 == pytest.approx(chance, abs=0.05 if chance else 0)


def test_a_state_with_no_way_out_ends_the_sequence_early():
    own = model([[0, 1], [0, 0]], [0, 1], False)
    assert 0 < len(symbols := own.sample(20)[0]) <= 6
    assert own([symbols]).isfinite()
    with pytest.raises(ValueError, match="no sequence of 20 frames"):
        model([[0, 1], [0, 0]], [1, 0], True).sample(20)
