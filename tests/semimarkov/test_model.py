import itertools
import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import semimarkov as sm
from melodyhmm.runtime.devices import Backend
from melodyhmm.semimarkov.recursions.frames import inference
from tests.semimarkov.built import DISTRIBUTIONS, gaussian_model, random_model


def every_path(model, symbols):
    """Each path's probability and its state in each frame, by listing them."""
    tables = (
        model.initial,
        model.transitions,
        model.durations().exp(),
        model.emissions.probabilities,
        model.log_final.exp(),
    )
    initial, transitions, durations, emissions, final = (table.detach().numpy() for table in tables)

    def extend(probability, labels):
        if len(labels) == len(symbols):
            yield probability * final[labels[-1]], labels
            return
        for state, length in itertools.product(range(len(initial)), range(1, durations.shape[1] + 1)):
            if (end := len(labels) + length) <= len(symbols):
                lasting = (
                    durations[state, length - 1 :].sum()
                    if model.censored and end == len(symbols)
                    else durations[state, length - 1]
                )
                entering = transitions[labels[-1], state] if labels else initial[state]
                emitted = emissions[state, symbols[len(labels) : end]].prod()
                yield from extend(probability * entering * lasting * emitted, labels + [state] * length)

    return list(extend(1.0, []))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_likelihood_posteriors_and_best_path_equal_those_from_listing_every_path(seed, censored):
    rng = np.random.default_rng(seed)
    model = random_model(rng, censored=censored)
    sequences = [torch.tensor(rng.integers(3, size=length)) for length in (5, 1, 3)]
    results = (model.log_likelihood(sequences), model.posteriors(sequences), model.decode(sequences))
    for symbols, likelihood, posteriors, best in zip(sequences, *results, strict=True):
        paths = every_path(model, symbols.numpy())
        total, expected = sum(p for p, _ in paths), np.zeros((5, 3))
        for probability, labels in paths:
            expected[range(len(labels)), labels] += probability / (total or 1)
        assert likelihood.exp().item() == pytest.approx(total)
        np.testing.assert_allclose(posteriors, expected, atol=1e-9)
        assert math.exp(best.score) == pytest.approx(max(p for p, _ in paths))
        if total:
            assert max(p for p, labels in paths if labels == best.labels.tolist()) == pytest.approx(
                math.exp(best.score)
            )


def test_geometric_durations_agree_with_hmmlearn():
    rng = np.random.default_rng(0)
    peer = CategoricalHMM(3)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (
        rng.dirichlet([2] * n, size) for n, size in ((3, None), (3, 3), (4, 3))
    )
    stay = np.diag(peer.transmat_)
    durations = sm.TabularDurations(stay[:, None] ** np.arange(200) * (1 - stay[:, None]))
    model = sm.SemiMarkovModel(
        peer.startprob_, peer.transmat_ * (1 - np.eye(3)), durations, sm.CategoricalEmissions(peer.emissionprob_)
    )
    symbols = rng.integers(4, size=(60, 1))
    assert model.log_likelihood(symbols.T).item() == pytest.approx(peer.score(symbols))
    np.testing.assert_allclose(model.posteriors(symbols.T)[0], peer.predict_proba(symbols), atol=1e-8)
    assert model.decode(symbols.T)[0].labels.tolist() == peer.predict(symbols).tolist()


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_gradcheck(distribution):
    model = gaussian_model(DISTRIBUTIONS[distribution](), transitions=np.ones((3, 3)))
    observations = torch.randn(2, 5, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    names, values = zip(*model.named_parameters(), strict=True)

    def likelihood(observations, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (observations, [5, 3]))

    inputs = (observations.requires_grad_(), *values)
    assert torch.autograd.gradcheck(likelihood, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(likelihood, inputs, fast_mode=True)
    by_transform = torch.func.grad(lambda observations: likelihood(observations, *values).sum())(observations)
    torch.testing.assert_close(by_transform, torch.autograd.grad(likelihood(*inputs).sum(), observations)[0])


def test_forbidden_transitions_give_no_nan_gradient():
    model = gaussian_model(DISTRIBUTIONS["gaussian"](), transitions=np.triu(np.ones((3, 3)), 1))
    model(torch.zeros(1, 9, 1)).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.filterwarnings("ignore:.*longest")
@pytest.mark.parametrize("method", ["em", "viterbi"])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_objective_never_falls(distribution, method):
    source = gaussian_model(sm.GaussianDurations([2.0, 11, 6], [1.0, 3, 1], 12), (-2, 0, 2))
    data = [source.sample(length, torch.Generator().manual_seed(length))[0] for length in (60, 45, 52)]
    history = (
        gaussian_model(DISTRIBUTIONS[distribution]())
        .fit(data, method=method, monitor=sm.ConvergenceMonitor(8, -math.inf))
        .history
    )
    assert np.diff(history).min() > -1e-8
    assert history[-1] > history[0] + 5


@pytest.mark.parametrize("method", ["em", "viterbi"])
def test_known_parameters_are_recovered(method):
    transitions = np.array([[0, 0.8, 0.2], [0.3, 0, 0.7], [0.5, 0.5, 0]])
    source = gaussian_model(sm.GaussianDurations([4.0, 9, 6], [1.0, 2, 1.5], 16), (-3, 0, 3), transitions, std=0.5)
    generator = torch.Generator().manual_seed(1)
    model = gaussian_model(sm.GaussianDurations(np.full(3, 6.0), np.full(3, 4.0), 16))
    assert model.fit(
        [source.sample(100, generator)[0] for _ in range(60)], method=method, monitor=sm.ConvergenceMonitor(20, 0.1)
    ).converged
    np.testing.assert_allclose(model.transitions.detach(), transitions, atol=0.07)
    np.testing.assert_allclose(model.durations.mean.detach(), [4, 9, 6], atol=0.3)
    np.testing.assert_allclose(model.durations.std.detach(), [1, 2, 1.5], atol=0.25)
    np.testing.assert_allclose(model.emissions.mean.detach()[:, 0], [-3, 0, 3], atol=0.06)


def test_a_users_own_emissions():
    class Counts(sm.Emissions):
        def forward(self, observations):
            return torch.distributions.Poisson(torch.tensor([1.0, 20.0])).log_prob(observations[:, None])

    model = sm.SemiMarkovModel([1, 1], [[0, 1], [1, 0]], sm.PoissonDurations([2.0, 2.0], 8), Counts())
    assert model.decode([torch.tensor([0.0, 1, 2, 22, 19, 1])])[0].labels.tolist() == [0, 0, 0, 1, 1, 0]


def test_an_empty_sequence_has_no_path():
    model = gaussian_model(DISTRIBUTIONS["poisson"]())
    assert model.log_likelihood([torch.zeros(0, 1)]).item() == -math.inf
    assert model.decode([torch.zeros(0, 1), torch.zeros(1, 1)])[0].labels.tolist() == []
    with pytest.raises(ValueError, match="no path for sequence 0"):
        model.fit([torch.zeros(0, 1), torch.zeros(3, 1)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model(torch.zeros(4)), "single sequence in a list"),
        (lambda model: model(torch.zeros(1, 4, 2)), "shape"),
        (lambda model: model(torch.zeros(1, 4, 1), [5]), "lengths"),
        (lambda model: model(torch.full((1, 4, 1), math.inf)), "finite"),
        (lambda model: model.fit(torch.zeros(1, 4, 1), method="magic"), "method"),
        (lambda model: sm.SemiMarkovModel([1, 1], np.ones((3, 3)), model.durations, model.emissions), "states"),
        (lambda model: sm.GaussianDurations([1.0], [0.0], 5), "above zero"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian_model(DISTRIBUTIONS["poisson"]()))


def test_a_million_frames_decode_alike_in_float32_and_float64():
    rng = np.random.default_rng(0)
    levels = np.repeat(rng.integers(3, size=200_000), rng.integers(3, 9, 200_000))[:1_000_000] - 1.0
    data = [torch.tensor(levels + rng.normal(size=len(levels)), dtype=torch.float32)]
    model = gaussian_model(sm.GaussianDurations([4.0, 5.1, 6.3], [2.0, 2.2, 1.7], 10)).float()
    single, double = model.decode(data)[0], model.double().decode(data)[0]
    assert torch.equal(single.labels, double.labels)
    assert single.score == pytest.approx(double.score, rel=1e-6)


def test_an_outlier_costs_the_other_frames_no_precision():
    model, data = gaussian_model(DISTRIBUTIONS["poisson"]()), torch.tensor([1e3, 0.2, -1, -1.3, 0.9, 1.1, 2]).double()
    expected, data[0] = model.posteriors([data]), 1e9
    torch.testing.assert_close(model.posteriors([data]), expected)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("backend", [Backend.NUMBA, Backend.TORCH])
def test_posteriors_and_fitting_need_no_gradients(mode, backend, monkeypatch):
    def results():
        model, data = gaussian_model(DISTRIBUTIONS["poisson"]()), [torch.linspace(-2, 2, 14)]
        return model.posteriors(data), model.fit(data, monitor=sm.ConvergenceMonitor(3)).history

    posteriors, history = results()
    monkeypatch.setattr(inference, "backend_for", lambda *_: backend)
    with mode():
        torch.testing.assert_close(results(), (posteriors, history))
    assert posteriors.sum().item() == pytest.approx(14)
