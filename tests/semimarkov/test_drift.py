import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.devices import CPU
from melodyhmm.semimarkov import drift, drift_cpu

LIMITS = drift.Tolerances(0.3, 1.5, 0.2, 1.2, 0.8, 0.2, 0.4)


def pattern_of(values, log_gaps):
    moves = [(n, n - back, stride) for n in range(len(values)) for back in (1, 2) for stride in (1, 2) if n >= back]
    targets, origins, strides = np.array(moves).T.copy()
    gaps = np.log([np.exp(log_gaps[origin + 1 : target + 1]).sum() for target, origin, _ in moves])
    floats = (
        np.asarray(table, np.float32) for table in (values, np.ones(len(values)), gaps, 0.3 * (targets - origins - 1))
    )
    values, rewards, gaps, costs = floats
    return drift.Pattern(values, rewards, targets, origins, strides, gaps, costs)


def reference_of(values, log_gaps):
    two_back = np.logaddexp(log_gaps, np.roll(log_gaps, 1))
    tables = (values, [log_gaps, two_back], [np.zeros(len(values)), np.full(len(values), 0.4)])
    return drift.Reference(*(np.array(table, np.float32) for table in tables))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 15, 16, 17, 70]))
def test_the_kernel_equals_the_definition(seed, elements):
    rng = np.random.default_rng(seed)
    pattern, reference = (
        pattern_of(rng.normal(0, 2, 7), rng.normal(0, 0.5, 7)),
        reference_of(rng.normal(0, 2, elements), rng.normal(0, 0.5, elements)),
    )
    (scores, moves), (expected, expected_moves) = (
        drift.align(pattern, reference, LIMITS, CPU, compiled) for compiled in (True, False)
    )
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    np.testing.assert_array_equal(moves, expected_moves)


def test_a_shifted_copy_earns_every_reward():
    values, gaps = np.array([0, 5, 2, 9, 4.0]), np.log([1, 1, 2, 1, 3.0])
    pattern = pattern_of(values, gaps)
    scores, moves = drift.align(
        pattern, reference_of(np.r_[40, -40, values + 7, 40], np.r_[0, 0, gaps, 0]), LIMITS, CPU
    )
    assert scores.max() == scores[4, 6] == pytest.approx(4)
    assert drift_cpu.trace(pattern, moves, 4, 6).tolist() == [[n, n + 2] for n in range(5)]
