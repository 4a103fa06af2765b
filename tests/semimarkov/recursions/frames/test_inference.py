"""The CPU kernels against the definition, on cases that are too large to list."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.semimarkov import functional
from melodyhmm.semimarkov.logspace import at_least
from melodyhmm.semimarkov.recursions.frames import inference
from melodyhmm.semimarkov.recursions.frames.preparing import prepare

LENGTHS = torch.tensor([30, 0, 11])


def random_potentials(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    states = int(rng.choice([1, 9, 16, 35]))  # part of a vector, one, and more
    longest = int(rng.choice([1, 6, 17]))

    def table(shape, forbidden_share):
        return torch.tensor(np.where(rng.random(shape) < forbidden_share, -np.inf, scale * rng.normal(size=shape)))

    return {
        "initial": table(states, 0.2),
        "transitions": table((states, states), 0.9 if seed % 2 else 0.2),  # the kernels take a sparse graph another way
        "final": table(states, 0.2),
        "durations": table((states, longest), 0.2),
        "frames": table((3, 30, states), 0.02),
        "boundaries": table((3, 30, states), 0.05),
        "staying": -table(states, 0.7).abs(),
    }


def random_cuts(seed):
    return torch.tensor(np.random.default_rng(seed).random((3, 30)) < 0.1) if seed % 3 else None


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_the_viterbi_kernel_equals_the_definition(seed, precise):
    potentials = {name: table.float() for name, table in random_potentials(seed).items()}
    prepared = prepare(**potentials, lengths=LENGTHS, cuts=random_cuts(seed), censored=True, precise=precise)
    kernel, definition = (inference.viterbi(prepared.tables, prepared.extents, on) for on in (True, False))
    inside = torch.arange(31) <= LENGTHS[:, None]
    reached = inside[..., None] & kernel.alpha.isfinite()
    torch.testing.assert_close(kernel.alpha[inside], definition.alpha[inside])
    # Two paths can tie but for rounding.
    assert ((kernel.c == definition.c) & (kernel.psi == definition.psi))[reached].float().mean().nan_to_num(1) > 0.8


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1.0, 30.0, 1e4]))
def test_forward_backward_equals_the_definition_in_values_and_gradients(seed, censored, scale):
    prepared = prepare(**random_potentials(seed, scale), lengths=LENGTHS, cuts=random_cuts(seed), censored=censored)
    weights = torch.tensor([0.5, 1, -2.0]).double()
    results = []
    for compiled in (True, False):
        scores, alpha, enter = inference.forward(prepared.tables, prepared.extents, compiled)
        counts = inference.backward(prepared.tables, prepared.extents, alpha, enter, weights, compiled)
        results.append((scores, *counts))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_the_counts_are_the_gradients_of_the_scores(seed, censored):
    names = ("initial", "transitions", "final", "durations", "frames")
    potentials = random_potentials(seed)
    initial, transitions, final, durations, frames = leaves = [potentials[name].requires_grad_() for name in names]
    arguments = dict(zip(names, leaves, strict=True), lengths=LENGTHS, censored=censored)

    expected = torch.autograd.grad(functional.log_partition(**arguments).sum(), leaves, create_graph=True)
    counts = functional.expected_counts(**arguments)
    torch.testing.assert_close([getattr(counts, name) for name in names], list(expected))

    total = torch.zeros((), dtype=torch.float64)
    for row, path in enumerate(functional.viterbi(**arguments)):
        states = path.states
        if len(states):
            last = (at_least(durations) if censored else durations)[states[-1], path.durations[-1] - 1]
            total = total + initial[states[0]] + transitions[states[:-1], states[1:]].sum() + final[states[-1]] + last
            total = total + durations[states[:-1], path.durations[:-1] - 1].sum()
            total = total + frames[row, range(len(path.labels)), path.labels].sum()
    counts = functional.viterbi_counts(**arguments)
    assert total.item() == pytest.approx(counts.log_partition.nan_to_num(neginf=0).sum().item())
    if total.requires_grad:
        torch.testing.assert_close([getattr(counts, name) for name in names], list(torch.autograd.grad(total, leaves)))


def test_the_trial_passes_on_the_cpu():
    assert inference.TRIAL.fault(torch.device("cpu")) is None
