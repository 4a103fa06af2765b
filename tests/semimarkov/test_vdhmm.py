import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm import semimarkov as sm
from melodyhmm.semimarkov import lattices

G = 4


def figure(skip=0.0):
    """Three notes, a step of 2 up and one of 3 down. The middle one may be skipped."""
    moves = np.eye(5, k=1)
    moves[0, 3] = skip
    durations = sm.GaussianDurations([8.0, 1, 8, 1, 8], [6.0, 1, 6, 1, 6], 40)
    return sm.VDHMM(np.eye(5)[0], moves, durations, np.eye(2 * G + 1)[G + np.array([0, 2, 0, -3, 0])], np.eye(5)[4])


def played(first, second, third):
    return [0] * first + ([2] + [0] * second) * bool(second) + [-3] + [0] * third


def every_path(model, d, start=0):
    """Each path's probability, states, ends and δ̂ flags, by listing them."""
    tables = (model.initial, model.transitions, model.durations().exp(), model.emissions, model.log_final.exp())
    pi, a, p, b, final = (table.detach().numpy() for table in tables)

    def extend(chance, path, t):
        if t == len(d) and path:
            yield chance * final[path[-1][0]], path
        for j, tau in itertools.product(range(len(pi)), range(1, min(p.shape[1], len(d) - t) + 1)):
            own = d[t : t + tau]
            each, summed = b[j, own + 2].prod(), b[j, own.sum() + 2] if abs(own.sum()) <= 2 else 0
            if step := (a[path[-1][0], j] if path else pi[j]) * p[j, tau - 1] * max(each, summed):
                yield from extend(chance * step, [*path, (j, t + tau, summed > each)], t + tau)

    return list(extend(1.0, [], start))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_decoding_equals_listing_every_path(seed, free_start):
    rng = np.random.default_rng(seed)
    pi, a, p, b, final = (rng.random(shape) * (rng.random(shape) > 0.25) for shape in (3, (3, 3), (3, 3), (3, 5), 3))
    model, sequences = sm.VDHMM(pi, a, sm.TabularDurations(p), b, final), [rng.integers(-2, 3, n) for n in (5, 0, 2)]
    for d, found in zip(sequences, model.decode(sequences, free_start=free_start), strict=True):
        paths = [own for start in range(len(d) if free_start else 1) for own in every_path(model, d, start)]
        best = max((chance for chance, _ in paths), default=0)
        assert math.exp(found.score) == pytest.approx(best)
        segments = list(zip(found.states.tolist(), found.ends.tolist(), found.summed.tolist(), strict=True))
        assert segments in ([path for chance, path in paths if chance > best * (1 - 1e-9)] if best else [[]])


def test_glitches_cancel_and_slides_add_up():
    symbols = [0, 0, 1, 0, -1, 0, 0, 0, 1, 1, *[0] * 8, -3, *[0] * 8]
    (path,) = figure().decode(torch.tensor([[*symbols, 99]]), [len(symbols)])
    assert path.durations.tolist() == [8, 2, 8, 1, 8]
    assert path.summed.tolist() == [True, True, False, False, False]
    assert figure()([symbols]).item() == pytest.approx(path.score)


def test_every_occurrence_is_found_best_first(monkeypatch):
    symbols = [4, 1, *played(8, 14, 8), 4, 0, 4, *played(8, 8, 8), 4, *played(8, 20, 8)]
    found = figure().find([symbols, [0, 0, 1], symbols[:36]])
    assert [[(int(path.starts[0]), int(path.ends[-1])) for path in own] for own in found] == [
        [(37, 63), (2, 34), (64, 102)],
        [],
        [(2, 34)],
    ]
    assert found[0][0].score == pytest.approx(figure().decode([played(8, 8, 8)])[0].score)
    assert len(figure().find([symbols], top=1)[0]) == 1
    assert len(figure().find([symbols], above=found[0][2].score)[0]) == 2
    monkeypatch.setattr(lattices, "_CPU_BYTES", 1)  # one sequence at a time
    assert [len(own) for own in figure().find([symbols, [0, 0, 1], symbols[:36]])] == [3, 0, 1]


@pytest.mark.parametrize("fix_transitions", [False, True])
def test_fitting_gives_the_papers_averages(fix_transitions):
    rng = np.random.default_rng(0)
    lengths = rng.normal([10, 20, 14], [2, 4, 3], (200, 3)).round().astype(int)
    lengths[:60, 1] = 0
    model, kept = figure(skip=1), figure(skip=1)
    monitor = model.fit([played(*own) for own in lengths], fix_transitions=fix_transitions)
    assert monitor.converged
    assert np.diff(monitor.history).min() >= 0
    notes = [column[column > 0] for column in lengths.T]
    assert model.durations.mean[::2].tolist() == pytest.approx([own.mean() for own in notes])
    assert model.durations.std[::2].tolist() == pytest.approx([own.std() for own in notes])
    assert model.transitions[0, [1, 3]].tolist() == pytest.approx([0.5, 0.5] if fix_transitions else [0.7, 0.3])
    assert torch.equal(model.emissions, kept.emissions)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: figure().decode([[0, 5]]), r"-4\.\.4"),
        (lambda: figure().decode([[0, 0.5]]), "integers"),
        (lambda: figure().decode([[0, math.nan]]), "none missing"),
        (lambda: figure().find([[0]], top=0), "top"),
        (lambda: figure().fit([played(3, 3, 3)], method="em"), "viterbi"),
        (lambda: figure().fit([played(3, 3, 3), played(3, 300, 3)]), "sequence 1.*longest=40"),
        (lambda: sm.VDHMM([1], [[1]], sm.PoissonDurations([1.0], 3), [[1, 1]]), "2 G"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
