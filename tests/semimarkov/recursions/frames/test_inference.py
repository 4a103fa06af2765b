import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.semimarkov.logspace import at_least
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials

LENGTHS = torch.tensor([30, 0, 11])


def random_potentials(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    states, longest = int(rng.choice([1, 9, 16, 35])), int(rng.choice([1, 6, 17]))  # part of a vector, one, and more
    shapes = ((states,), (states, states), (states,), (states, longest), (3, 30, states))
    holes = (0.2, (0.2, 0.9)[seed % 2], 0.2, 0.2, 0.02)  # the kernels take a sparse graph another way
    tables = [
        np.where(rng.random(s) < h, -np.inf, scale * rng.normal(size=s)) for s, h in zip(shapes, holes, strict=True)
    ]
    return Potentials(*map(torch.tensor, tables))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_the_viterbi_kernel_equals_the_definition(seed, precise):
    potentials = Potentials(*(table.float() for table in random_potentials(seed)))
    kernel, definition = (FrameTrellis(potentials, LENGTHS, True, precise, on).viterbi() for on in (True, False))
    inside = torch.arange(31) <= LENGTHS[:, None]
    reached = inside[..., None] & kernel.alpha.isfinite()
    torch.testing.assert_close(kernel.alpha[inside], definition.alpha[inside])
    # Two paths can tie but for rounding.
    assert ((kernel.c == definition.c) & (kernel.psi == definition.psi))[reached].float().mean().nan_to_num(1) > 0.8


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1.0, 30.0, 1e4]))
def test_forward_backward_equals_the_definition_in_values_and_gradients(seed, censored, scale):
    results = []
    for compiled in (True, False):
        leaves = Potentials(*(table.requires_grad_() for table in random_potentials(seed, scale)))
        scores = FrameTrellis(leaves, LENGTHS, censored, compiled=compiled).log_likelihood()
        results.append((scores, torch.autograd.grad(scores, leaves, torch.tensor([0.5, 1, -2.0]).double())))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_the_counts_are_the_gradients_of_the_scores(seed, censored):
    leaves = Potentials(*(table.requires_grad_() for table in random_potentials(seed)))
    trellis = FrameTrellis(leaves, LENGTHS, censored, compiled=False)
    expected = torch.autograd.grad(trellis.log_likelihood().sum(), leaves)
    torch.testing.assert_close(tuple(FrameTrellis(leaves, LENGTHS, censored).expected_counts()[1]), expected)

    (scores, counts), total = trellis.best_path_counts(), torch.zeros((), dtype=torch.float64)
    initial, transitions, final, durations, emissions = leaves
    for row, path in enumerate(trellis.decode()):
        if len(states := path.states):
            last = (at_least(durations) if censored else durations)[states[-1], path.durations[-1] - 1]
            total = total + initial[states[0]] + transitions[states[:-1], states[1:]].sum() + final[states[-1]] + last
            total = total + durations[states[:-1], path.durations[:-1] - 1].sum()
            total = total + emissions[row, range(len(path.labels)), path.labels].sum()
    assert total.item() == pytest.approx(scores.nan_to_num(neginf=0).sum().item())
    if total.requires_grad:
        torch.testing.assert_close(tuple(counts), torch.autograd.grad(total, leaves))


def test_the_backward_pass_keeps_nothing_for_each_duration():
    def kept(longest):
        sizes = []
        tables = (torch.zeros(3), torch.zeros(3, 3), torch.zeros(3), torch.zeros(3, longest), torch.zeros(1, 500, 3))
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.numel()), lambda _: None):
            leaves = Potentials(*(table.requires_grad_() for table in tables))
            FrameTrellis(leaves, torch.tensor([500]), censored=False).log_likelihood()
        return sum(sizes)

    assert kept(2) < kept(50) < 4 * 500 * 3


def test_a_torch_without_the_private_names_gives_the_same_gradients(monkeypatch):
    def gradients():
        leaves = Potentials(*(table.requires_grad_() for table in random_potentials(2)))
        scores = FrameTrellis(leaves, LENGTHS, True).log_likelihood()
        return scores, torch.autograd.grad(scores, leaves, torch.ones(3).double())

    expected = gradients()
    monkeypatch.delattr(torch._C._functorch, "is_legacy_batchedtensor")
    torch.testing.assert_close(gradients(), expected)
