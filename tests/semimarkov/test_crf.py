import math
from itertools import combinations, pairwise, product

import pytest
import torch
from torch import nn

from melodyhmm.semimarkov import LogNormalDurations, SemiMarkovCRF, TabularDurations
from tests.sounds import ROOT

FRAMES, STATES, LONGEST = 6, 2, 3


def random_model(seed, columns, background):
    torch.manual_seed(seed)
    durations = TabularDurations(torch.rand(STATES, LONGEST) + 0.1)
    model = SemiMarkovCRF(torch.rand(STATES), torch.rand(STATES, STATES), durations, nn.Linear(3, columns), background)
    nn.init.normal_(model.staying_logits)
    return model.double(), torch.randn(FRAMES, 3, dtype=torch.float64)


@torch.no_grad()
def every_path(model, frames):
    """Each path's rows of state, start and end, with its probability. The last segment may be cut short."""
    potentials, lasting, stay, paths = (
        model.network(frames),
        model.durations().exp(),
        model.staying_logits.sigmoid(),
        {},
    )
    begins = torch.cat((potentials[:, STATES:], torch.zeros(FRAMES, STATES)), 1)
    for cuts in (cuts for count in range(FRAMES) for cuts in combinations(range(1, FRAMES), count)):
        spans = list(pairwise((0, *cuts, FRAMES)))
        for states in product(range(STATES), repeat=len(spans)):
            weight = model.initial[states[0]] * math.prod(model.transitions[pair] for pair in pairwise(states))
            for state, (start, end) in zip(states, spans, strict=True):
                if state in model.background:
                    weight = weight * stay[state] ** (end - start - 1) * (1 if end == FRAMES else 1 - stay[state])
                else:
                    weight = weight * lasting[state, end - start - 1 : None if end == FRAMES else end - start].sum()
                boundary = begins[start, state if potentials.shape[1] == 2 * STATES else 0]
                weight = weight * (potentials[start:end, state].sum() + boundary).exp()
            paths[tuple((state, *span) for state, span in zip(states, spans, strict=True))] = float(weight)
    total = sum(paths.values())
    return {path: weight / total for path, weight in paths.items()}


@pytest.mark.parametrize(("seed", "columns", "background"), [(0, 2, []), (1, 3, []), (2, 4, [1]), (3, 3, [0, 1])])
def test_it_equals_listing_every_path(seed, columns, background):
    model, frames = random_model(seed, columns, background)
    paths, shares = every_path(model, frames), torch.zeros(FRAMES, STATES, dtype=torch.float64)
    for path, probability in paths.items():
        for state, start, end in path:
            shares[start:end, state] += probability
    best, found = max(paths, key=paths.get), model.decode([frames, frames[:2]])[0]
    assert tuple(zip(found.states.tolist(), found.starts.tolist(), found.ends.tolist(), strict=True)) == best
    assert math.exp(found.score) == pytest.approx(paths[best]) == model([frames], [best]).exp().item()
    assert found.probabilities.tolist() == pytest.approx([shares[a:b, state].mean().item() for state, a, b in best])
    torch.testing.assert_close(model.posteriors([frames])[0], shares)
    partly = sum(probability for path, probability in paths.items() if (1, 2, 4) in path)
    assert model([frames], [[(1, 2, 4)]]).exp().item() == pytest.approx(partly)


def test_gradients_equal_differences():
    model, frames = random_model(0, 3, [1])
    assert torch.autograd.gradcheck(lambda x: model(x[None], [[(0, 0, 2), (1, 2, 6)]]), frames.requires_grad_())


def bursts(seed, count):
    """Noisy levels of 0, 1 and -1. Two bursts of 1 can touch, and only a blip at each start tells them apart."""
    generator, sequences, labels = torch.Generator().manual_seed(seed), [], []
    for _ in range(count):
        states = [0, 1, 1, 2] * 3
        ends = torch.randint(6, 14, (len(states),), generator=generator).cumsum(0).tolist()
        labels.append([(state, *span) for state, span in zip(states, pairwise([0, *ends]), strict=True)])
        frames = 0.4 * torch.randn(ends[-1], 2, generator=generator)
        for state, start, end in labels[-1]:
            frames[start:end, 0] += (0, 1, -1)[state]
            frames[start, 1] += 3
        sequences.append(frames)
    return sequences, labels


def test_it_learns_to_label_and_is_saved(tmp_path):
    torch.manual_seed(0)
    (sequences, labels), (new, truth) = bursts(0, 8), bursts(1, 3)
    model = SemiMarkovCRF.from_labels(nn.Linear(2, 4), 3, labels, background=[0])
    assert model.durations.median[1:].tolist() == pytest.approx([9.3, 9.3], abs=1)
    assert model.transitions[1].tolist() == pytest.approx([0, 0.5, 0.5], abs=0.02)
    history = model.fit(sequences, labels, steps=60, learning_rate=0.1)
    assert history[-1] > history[0] / 10
    model.save(tmp_path / "a.safetensors")
    for path, rows in zip(
        SemiMarkovCRF.load(tmp_path / "a.safetensors", nn.Linear(2, 4)).decode(new), truth, strict=True
    ):
        assert list(zip(path.states.tolist(), path.starts.tolist(), path.ends.tolist(), strict=True)) == rows
        assert path.probabilities.min() > 0.9


def test_a_file_of_version_1_decodes_as_it_did():
    model, (sequences, truth) = (
        SemiMarkovCRF.load(ROOT / "tests/fixtures/crf-v1.safetensors", nn.Linear(2, 4)),
        bursts(1, 1),
    )
    assert model.decode(sequences)[0].starts.tolist() == [start for _, start, _ in truth[0]]
    assert model(sequences, truth).item() == pytest.approx(-0.4258, abs=1e-3)


def plain(columns=2):
    return SemiMarkovCRF([1, 1], [[0, 1], [1, 0]], LogNormalDurations([3, 3], [1, 1], 5), nn.Linear(1, columns))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: plain(5).decode(x), "the network must give"),
        (lambda x: plain()(x, [[(0, 0, 4), (1, 3, 6)]]), "overlap"),
        (lambda x: plain()(x, [[(2, 0, 4)]]), "state must lie"),
        (lambda x: plain()(x, [[(0, 0, 40)]]), "frames must lie"),
        (lambda x: plain()(x, [[], []]), "labels for 2"),
        (lambda x: plain().fit(x, [[(0, 0, 8)]]), "over 5 frames"),
        (lambda x: SemiMarkovCRF.from_labels(nn.Identity(), 2, [[]]), "at least one"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call([torch.zeros(9, 1)])
