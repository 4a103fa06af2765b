import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.semimarkov.recursions.summing.decoder import decode
from melodyhmm.semimarkov.recursions.summing.lattice import MOVES_BEGIN, ZEROS_BEGIN, build_lattice
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel
from melodyhmm.semimarkov.recursions.tracing.tracer import trace
from melodyhmm.semimarkov.recursions.trellis import Endings

G = 3


def random_case(seed, free_start=False, stray_cost=0.0):
    """Even states are Z-states and odd ones S-states, with skips and backward transitions."""
    rng = np.random.default_rng(seed)
    states = int(rng.integers(2, 6))
    is_z = np.arange(states) % 2 == 0
    emissions = rng.random((states, 2 * G + 1)) * (rng.random((states, 2 * G + 1)) < 0.7)
    emissions[is_z] = np.eye(2 * G + 1)[G]
    transitions = rng.random((states, states)) * (is_z[:, None] != is_z) * (rng.random((states, states)) < 0.85)
    tables = (rng.random(states), transitions, emissions, rng.random((states, 6, 2)))
    kinds = (np.where(is_z, ZEROS_BEGIN, MOVES_BEGIN), np.where(is_z, MOVES_BEGIN, ZEROS_BEGIN))
    extras = (np.ones(states, bool), stray_cost * is_z, *kinds, np.zeros((states, 2)))
    model = SummingModel(*(torch.tensor(table).log() for table in tables), *map(torch.tensor, extras), free_start)
    return model, rng.choice([0, 0, 0, 0, 1, -1, 2, -2], int(rng.integers(0, 16)))


def equations_4_to_7(model, d, variant, pruned):
    """The paper's recursion in plain probabilities. ``d[t - 1]`` is its d_t."""
    pi, a_ij, b, p = (table.exp().numpy() for table in model.tables[:4])
    a, s = np.zeros((len(d) + 1, len(pi))), {}
    for t in range(1, len(d) + 1):
        for j in range(len(pi)):
            for tau in range(1, min(t, p.shape[1]) + 1):
                symbols, is_z = d[t - tau : t], j % 2 == 0
                if pruned:  # section 4.1
                    outside = [*d[max(0, t - tau - 1) : t - tau], *d[t : t + 1]]
                    if any((x == 0) != is_z for x in symbols[[0, -1]]) or any((x == 0) == is_z for x in outside):
                        continue
                for before in [pi[j]] if tau == t else [a[t - tau, i] * a_ij[i, j] for i in range(len(pi)) if i != j]:
                    delta = before * p[j, tau - 1, variant] * math.prod(b[j, x + G] for x in symbols)  # (5)
                    if is_z:
                        delta_hat = before * p[j, tau - 1, variant] * b[j, G] ** tau * (symbols.sum() == 0)  # (6)
                    else:
                        delta_hat = (
                            before
                            * p[j, tau - 1, variant]
                            * (b[j, symbols.sum() + G] if abs(symbols.sum()) <= G else 0)
                        )  # (7)
                    a[t, j] = max(a[t, j], delta, delta_hat)  # (4)
                    s[t, j, tau] = s.get((t, j, tau), False) or delta_hat > delta
    return a, s


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_recursion_equals_the_papers_equations(seed, pruned, compiled):
    model, symbols = random_case(seed)
    lattice = build_lattice([symbols], pruned, longest_step=3)
    trellis = decode(model, lattice, compiled)
    for variant in (0, 1):
        times, (a, s) = lattice.times[0].numpy(), equations_4_to_7(model, symbols, variant, pruned)
        np.testing.assert_allclose(trellis.alpha[0, :, :, variant].exp(), a[times], rtol=1e-9)
        # Paths that swap two visits' lengths tie, so s is checked for the length that was chosen.
        for k, j in zip(*np.nonzero(a[times]), strict=True):
            tau = times[k] - times[k - int(trellis.c[0, k, j, variant])]
            assert bool(trellis.s[0, k, j, variant]) == s[times[k], j, tau]


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_kernel_equals_the_definition_whatever_the_padding(seed, free_start, pruned):
    model, symbols = random_case(seed, free_start, stray_cost=1.5)
    alone = decode(model, build_lattice([symbols], pruned, 3))
    batch = build_lattice([np.tile([0, 0, 1, 0, -1], 6), symbols, symbols[:0], symbols[:1]], pruned, 3)
    for compiled in (True, False):
        alpha = decode(model, batch, compiled).alpha
        torch.testing.assert_close(alpha[1, : alone.alpha.shape[1]], alone.alpha[0])
        assert (alpha[1, alone.alpha.shape[1] :] == -math.inf).all()
        assert (alpha[2] == -math.inf).all()


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_pointers_give_a_path_with_the_best_score(seed, free_start, compiled):
    model, symbols = random_case(seed, free_start)
    trellis = decode(model, build_lattice([symbols], False, 3), compiled)
    alpha, s = trellis.alpha[0, :, :, 0].numpy(), trellis.s[0, :, :, 0].numpy()
    for end, state in zip(*np.nonzero(np.isfinite(alpha)), strict=True):
        path = np.column_stack(trace(trellis.psi, trellis.c, Endings(*torch.tensor([[0, end, state, 0]]).T))[1:])
        score = model.initial[path[0, 0]] + model.transitions[path[:-1, 0], path[1:, 0]].sum()
        for j, first, last in path:
            emitted = symbols[first:last].sum(keepdims=True) if s[last, j] else symbols[first:last]
            score += model.durations[j, last - first - 1, 0] + model.emissions[j, emitted + G].sum()
        assert score.item() == pytest.approx(alpha[end, state])
