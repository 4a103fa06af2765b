import numpy as np
import pytest
from numba import njit

from melodyhmm.semimarkov.recursions.exponentials import exponentiate, log_sum_of, room_for


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 50])
def test_a_log_sum_ignores_what_lies_past_the_count(count):
    terms = np.random.default_rng(count).normal(1e3, 20, len(room_for(count)))
    terms[2::3] = -np.inf
    expected = np.logaddexp.reduce(terms[:count])
    assert log_sum_of(terms, count) == pytest.approx(expected, rel=1e-15)


def test_the_exponential_is_exact_to_rounding():
    terms = np.r_[np.linspace(-299, 0, 9999), -np.inf]
    expected = np.exp(terms)
    njit(lambda terms: exponentiate(terms, len(terms), 0.0))(terms)
    np.testing.assert_allclose(terms, expected, rtol=1e-13)
