import numpy as np
import pytest
import torch
from hmmlearn import hmm
from torch import distributions as peer

from melodyhmm import semimarkov as sm

pytestmark = pytest.mark.slow

MEAN, STD = np.array([[0.0, 1], [4, -2]]), np.array([[1.0, 0.5], [2, 1]])
COVARIANCE, MOVES = np.array([[[1, 0.4], [0.4, 0.25]], [[4, -1], [-1, 1]]]), np.array([[0.9, 0.1], [0.2, 0.8]])
WEIGHTS, MEANS, STDS = np.array([[0.3, 0.7], [0.5, 0.5]]), np.stack((MEAN, MEAN + 3), 1), np.stack((STD, STD / 2), 1)
DISTRIBUTIONS = {
    "diagonal": lambda unit=1: sm.GaussianEmissions(MEAN * unit, STD * unit),
    "full": lambda unit=1: sm.FullGaussianEmissions(MEAN * unit, COVARIANCE * unit**2),
    "mixture": lambda unit=1: sm.GaussianMixtureEmissions(WEIGHTS, MEANS * unit, STDS * unit),
    "poisson": lambda: sm.PoissonEmissions(STD * 5),
}
GAUSSIANS = ["diagonal", "full", "mixture"]


def ordinary(distribution):
    return sm.SemiMarkovModel(np.full(2, 0.5), MOVES, sm.TabularDurations(np.ones((2, 1))), distribution)


def drawn(name, frames=400):
    return ordinary(DISTRIBUTIONS[name]()).sample(frames, torch.Generator().manual_seed(0))[0]


def in_hmmlearn(name):
    quiet = {"n_components": 2, "n_iter": 1, "init_params": ""}
    model, tables = {
        "diagonal": (hmm.GaussianHMM(covars_prior=0, **quiet), {"means_": MEAN, "covars_": STD**2}),
        "full": (
            hmm.GaussianHMM(covariance_type="full", covars_prior=0, **quiet),
            {"means_": MEAN, "covars_": COVARIANCE},
        ),
        "mixture": (hmm.GMMHMM(n_mix=2, **quiet), {"weights_": WEIGHTS, "means_": MEANS, "covars_": STDS**2}),
        "poisson": (hmm.PoissonHMM(**quiet), {"lambdas_": STD * 5}),
    }[name]
    for attribute, table in (tables | {"startprob_": np.full(2, 0.5), "transmat_": MOVES}).items():
        setattr(model, attribute, table.copy())
    return model


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_likelihood_and_a_step_of_em_equal_hmmlearns(name):
    ours, theirs, data = ordinary(DISTRIBUTIONS[name]()), in_hmmlearn(name), drawn(name).numpy()
    assert ours([data]).item() == pytest.approx(theirs.score(data))
    ours.fit([data], monitor=sm.ConvergenceMonitor(1), min_initial=0, min_probability=0)  # it has no floors
    # hmmlearn takes a mixture's variances about its old means.
    assert ours([data]).item() == pytest.approx(theirs.fit(data).score(data), rel=1e-4 if name == "mixture" else 1e-9)
    np.testing.assert_allclose(ours.transitions.detach(), theirs.transmat_)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_is_recovered_from_its_samples_with_a_third_missing(name):
    data, model = drawn(name, 12_000).double(), ordinary(DISTRIBUTIONS[name]())
    data[torch.rand(data.shape, generator=torch.Generator().manual_seed(1)) < 1 / 3] = torch.nan
    with torch.no_grad():
        for parameter in model.emissions.parameters():
            parameter *= 0.8
    assert np.diff(model.fit([data], monitor=sm.ConvergenceMonitor(40)).history).min() > -1e-6
    for attribute in ("mean", "std", "covariance", "weights", "rates"):
        if hasattr(model.emissions, attribute):
            torch.testing.assert_close(
                getattr(model.emissions, attribute), getattr(DISTRIBUTIONS[name](), attribute), atol=0.15, rtol=0.05
            )
    model([data[:50]]).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_a_missing_feature_leaves_the_marginal_of_the_other():
    data = torch.tensor([[torch.nan, 0.3], [2.0, torch.nan]]).double()
    expected = peer.Normal(torch.tensor(MEAN), torch.tensor(STD)).log_prob(torch.tensor([2.0, 0.3])).T.flip(0)
    torch.testing.assert_close(DISTRIBUTIONS["diagonal"]()(data), expected)
    torch.testing.assert_close(DISTRIBUTIONS["full"]()(data), expected)


@pytest.mark.parametrize("name", GAUSSIANS)
@pytest.mark.parametrize("unit", [1e-6, 1e-15, 1e9])
def test_a_fit_is_the_same_in_any_unit(name, unit):
    data, monitor = drawn(name) * 1.3 + 0.2, sm.ConvergenceMonitor(6)
    expected = ordinary(DISTRIBUTIONS[name]()).float().fit([data.float()], monitor=monitor).history
    history = ordinary(DISTRIBUTIONS[name](unit)).float().fit([(data * unit).float()], monitor=monitor).history
    np.testing.assert_allclose(np.array(history) + data.numel() * np.log(unit), expected, rtol=1e-5)


@pytest.mark.parametrize("farthest", [900.0, 1e7])
def test_states_far_apart_lose_no_precision(farthest):
    mean, std = torch.tensor([[0.0], [31.7], [farthest]]), torch.tensor([[0.002], [4], [30]])
    data = torch.tensor([[0.002], [30], [farthest + 8]])
    expected = peer.Normal(mean.double().T, std.double().T).log_prob(data.double()).float()
    assert expected[0, 0].item() == pytest.approx(4.7957, abs=1e-4)
    for distribution in (
        sm.GaussianEmissions(mean, std),
        sm.FullGaussianEmissions(mean, std[..., None] ** 2),
        sm.GaussianMixtureEmissions(torch.ones(3, 1), mean[:, None], std[:, None]),
    ):
        torch.testing.assert_close(distribution(data), expected, rtol=1e-5, atol=1e-5)


def test_a_fit_with_states_far_apart_reports_the_true_likelihood():
    def model():
        emissions = sm.GaussianEmissions([[0.0], [31.7], [900]], [[0.002], [4], [30]])
        return sm.SemiMarkovModel([1, 1, 1], 1 - torch.eye(3), sm.PoissonDurations([9.0, 4, 4], 30), emissions)

    data = [model().sample(500, torch.Generator().manual_seed(0))[0]]
    history = (single := model()).fit(data).history
    assert history[-1] == pytest.approx(model().double().fit(data).history[-1], abs=0.01)
    assert single.emissions.std[0].item() == pytest.approx(0.002, rel=0.1)


def test_large_counts_lose_no_precision():
    expected = peer.Poisson(torch.tensor(1e6).double()).log_prob(torch.tensor(1e6).double()).item()
    assert sm.PoissonEmissions([[1e6], [0]])(torch.tensor([10**6]))[0, 0].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", GAUSSIANS)
def test_constant_and_copied_features_can_be_fitted(name):
    for data in (drawn(name)[:, [0, 0]], torch.zeros(50, 2)):
        assert np.isfinite(ordinary(DISTRIBUTIONS[name]()).fit([data], monitor=sm.ConvergenceMonitor(5)).history).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sm.FullGaussianEmissions(MEAN, -COVARIANCE), "positive definite"),
        (lambda: sm.FullGaussianEmissions(MEAN, np.tril(COVARIANCE)), "symmetric"),
        (lambda: sm.GaussianMixtureEmissions(WEIGHTS[:1], MEANS, STDS), "do not fit"),
        (lambda: DISTRIBUTIONS["poisson"]()(torch.tensor([[1.5, 2]])), "whole numbers"),
        (lambda: DISTRIBUTIONS["poisson"]()(torch.tensor([[-1, 2]])), "zero or more"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
