import numpy as np
import pytest
import torch

from melodyhmm import semimarkov as sm
from tests.semimarkov.built import DISTRIBUTIONS, gaussian_model


def data():
    source = gaussian_model(sm.GaussianDurations([2.0, 8, 6], [1.0, 2, 1], 12), (-2, 0, 2))
    return [source.sample(300, torch.Generator().manual_seed(0))[0]]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_frozen_parameter_stays_and_the_others_still_gain(distribution):
    for frozen, before in gaussian_model(DISTRIBUTIONS[distribution]()).named_parameters():
        model = gaussian_model(DISTRIBUTIONS[distribution]())
        model.get_parameter(frozen).requires_grad_(False)
        history = model.fit(data(), monitor=sm.ConvergenceMonitor(4)).history
        assert torch.equal(model.get_parameter(frozen), before)
        assert np.diff(history).min() > 0


def test_a_deviation_is_fitted_about_a_frozen_mean():
    distribution = sm.GaussianEmissions([[0.0]], [[1.0]])
    distribution.mean.requires_grad_(False)
    distribution.update(torch.tensor([3.0, 3.0]), torch.ones(2, 1))
    assert (distribution.mean.item(), distribution.std.item()) == pytest.approx((0, 3))


def test_a_users_own_distribution_cannot_move_a_frozen_parameter():
    class Careless(sm.GaussianEmissions):
        def update(self, observations, weights):
            self.mean += 1

    model = gaussian_model(DISTRIBUTIONS["poisson"]())
    model.emissions = Careless([[-1.0], [0], [1]], torch.ones(3, 1)).requires_grad_(False)
    model.fit(data(), monitor=sm.ConvergenceMonitor(2))
    assert model.emissions.mean.flatten().tolist() == [-1, 0, 1]
    with pytest.warns(UserWarning, match="changes nothing"):
        model.requires_grad_(False).fit(data())


def test_a_monitor_serves_a_second_fit():
    monitor = sm.ConvergenceMonitor(5)
    first, second = (gaussian_model(DISTRIBUTIONS["poisson"]()).fit(data(), monitor=monitor).history for _ in range(2))
    assert first is not second
    assert first == second
    assert len(second) == 5
