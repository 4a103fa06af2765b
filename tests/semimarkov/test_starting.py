import numpy as np
import pytest
import torch

from melodyhmm import semimarkov as sm
from tests.sounds import ROOT

EARTHQUAKES = ROOT.parent / "shared/sets/earthquakes.csv"
MEAN = np.array([[0.0, 0], [3, 0], [0, 4]])
DISTRIBUTIONS = {
    sm.GaussianEmissions: (MEAN * 1e-6, np.full((3, 2), 1e-6)),
    sm.FullGaussianEmissions: (MEAN, np.tile([[1, 0.6], [0.6, 1]], (3, 1, 1))),
    sm.GaussianMixtureEmissions: (np.ones((3, 2)), np.stack((MEAN, MEAN + 1), 1), np.full((3, 2, 2), 0.4)),
    sm.PoissonEmissions: (MEAN * 2 + 1,),
    sm.CategoricalEmissions: (np.eye(3, 5) + 0.05,),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_fit_from_the_data_alone_is_as_good_as_the_truth(distribution):
    durations = sm.GaussianDurations([8.0, 20, 12], [2.0, 4, 3], 40)
    truth, generator = (
        sm.SemiMarkovModel([1, 1, 1], 1 - np.eye(3), durations, distribution(*DISTRIBUTIONS[distribution])),
        torch.Generator(),
    )
    data = [truth.sample(frames, generator.manual_seed(frames))[0].double() for frames in (700, 500)]
    data[0][100:104] = torch.nan
    model = sm.SemiMarkovModel.from_data(data, 3, emissions=distribution, durations=sm.GaussianDurations)
    assert model.fit(data).history[-1] > truth(data).sum()
    assert sorted(model.durations.mean.tolist()) == pytest.approx([8, 12, 20], abs=1.5)


@pytest.mark.parametrize(
    "distribution", [sm.NegativeBinomialDurations, sm.LogStudentDurations, sm.PoissonDurations, sm.TabularDurations]
)
def test_each_distribution_of_durations_can_start(distribution):
    labels = np.repeat([0, 1] * 5, [9, 4] * 5)
    data = [labels * 10 + np.random.default_rng(0).normal(size=len(labels))]
    path = sm.SemiMarkovModel.from_data(data, 2, durations=distribution).decode(data)[0]
    assert path.durations.tolist() == [9, 4] * 5


@pytest.mark.skipif(not EARTHQUAKES.exists(), reason="needs ../shared")
def test_the_earthquakes_reach_hmmlearns_likelihood():
    counts = [np.loadtxt(EARTHQUAKES, int, delimiter=",", skiprows=1)[:, 1]]
    model = sm.SemiMarkovModel.from_data(counts, 3, emissions=sm.PoissonEmissions, longest=1)
    model.fit(counts, monitor=sm.ConvergenceMonitor(tolerance=1e-5))
    assert model(counts).item() == pytest.approx(-328.527, abs=0.001)


def test_bad_arguments():
    for states, message in ((0, "states must be"), (5, "as many observed frames")):
        with pytest.raises(ValueError, match=message):
            sm.SemiMarkovModel.from_data([[1.0, 2.0]], states)


def fitted_to_symbols(symbols, states, **settings):
    model = sm.SemiMarkovModel.from_data([symbols], states, emissions=sm.CategoricalEmissions, **settings)
    model.fit([symbols], monitor=sm.ConvergenceMonitor(10))
    return model


@pytest.mark.parametrize("longest", [None, 1])
def test_symbols_that_the_data_lacks_stay_possible(longest):
    symbols = np.repeat([1, 4] * 6, 8)
    model = fitted_to_symbols(symbols, 2, longest=longest)
    assert model([[1, 0, 1], [1, 2, 3, 4]]).isfinite().all()

    model.fit([symbols], min_probability=0)
    assert model([[1, 0, 1]]).item() == -np.inf


@pytest.mark.parametrize(
    ("states", "each", "noise"), [(2, 1, 0), (3, 1, 0), (6, 1, 0), (2, 1, 0.3), (2, 10, 0.05), (3, 3, 0.1)]
)
def test_states_that_take_turns_at_every_frame_are_found(states, each, noise):
    """Each state has ``each`` symbols of its own, and emits any symbol with the probability ``noise``."""
    own_symbols = np.repeat(np.eye(states), each, 1) / each
    emissions = sm.CategoricalEmissions((1 - noise) * own_symbols + noise / (states * each))
    in_a_circle = np.roll(np.eye(states), 1, 1)
    truth = sm.SemiMarkovModel(np.ones(states), in_a_circle, sm.TabularDurations(np.ones((states, 1))), emissions)
    symbols = truth.sample(300, torch.Generator().manual_seed(0))[0]
    assert fitted_to_symbols(symbols, states)([symbols]).item() > truth([symbols]).item() - 1


def test_two_states_may_take_turns_while_a_third_lasts():
    symbols = np.array(([0, 1] * 10 + [2] * 20) * 5)
    labels = fitted_to_symbols(symbols, 3).decode([symbols])[0].labels
    assert len(set(zip(labels.tolist(), symbols.tolist(), strict=True))) == len(labels.unique()) == 3


@pytest.mark.parametrize(("symbols", "states"), [([0], 1), ([3] * 9, 2), ([0, 1] * 9, 4), (list(range(70)) * 2, 2)])
def test_any_alphabet_can_start(symbols, states):
    model = sm.SemiMarkovModel.from_data([symbols], states, emissions=sm.CategoricalEmissions)
    assert model([symbols]).isfinite().all()
