import numpy as np
import pytest
import torch
from scipy.stats import nbinom

from melodyhmm import semimarkov as sm

RATE, SHAPE = np.array([4.0, 20, 9]), np.array([1.0, 6, 0.5])


def test_the_negative_binomial_is_scipys():
    expected = nbinom.logpmf(np.arange(60), SHAPE[:, None], (SHAPE / (SHAPE + RATE))[:, None])
    distribution = sm.NegativeBinomialDurations(RATE, SHAPE, 60)
    np.testing.assert_allclose(distribution.log_density(distribution.frames).detach(), expected)


def test_its_parameters_are_recovered_though_longest_cuts_it():
    distribution = sm.NegativeBinomialDurations(np.ones(3), np.ones(3), 45)
    distribution.update(1000 * sm.NegativeBinomialDurations(RATE, SHAPE, 45)().exp().detach())
    assert torch.cat((distribution.rate, distribution.shape)).tolist() == pytest.approx([*RATE, *SHAPE], rel=0.03)
