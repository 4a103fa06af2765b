import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.cpu import trace
from melodyhmm.runtime.devices import CPU
from tests.align.drift.cases import LIMITS, pattern_of, reference_of


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 15, 16, 17, 70]))
def test_the_kernel_equals_the_definition(seed, elements):
    rng = np.random.default_rng(seed)
    pattern = pattern_of(rng.normal(0, 2, 7), rng.normal(0, 0.5, 7))
    reference = reference_of(rng.normal(0, 2, elements), rng.normal(0, 0.5, elements))
    scores, moves = align(pattern, reference, LIMITS, CPU)
    expected, expected_moves = align(pattern, reference, LIMITS, CPU, compiled=False)
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    np.testing.assert_array_equal(moves, expected_moves)


def test_a_shifted_copy_earns_every_reward():
    values = np.array([0, 5, 2, 9, 4.0])
    gaps = np.log([1, 1, 2, 1, 3.0])
    pattern = pattern_of(values, gaps)
    scores, moves = align(pattern, reference_of(np.r_[40, -40, values + 7, 40], np.r_[0, 0, gaps, 0]), LIMITS, CPU)
    assert scores.max() == scores[4, 6] == pytest.approx(4)
    assert trace(pattern, moves, 4, 6).tolist() == [[n, n + 2] for n in range(5)]
