import copy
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


class BothWays(nn.Module):
    """A network in which every frame sees the whole sequence, and so would see its padding."""

    def __init__(self, stride=1):
        super().__init__()
        self.layer = nn.Conv1d(1, 3, 3, stride, padding=1)
        self.shapes = []

    def forward(self, frames):
        self.shapes.append(tuple(frames.shape[:2]))
        return self.layer((frames - frames.mean(1, keepdim=True)).mT).mT


class WithLengths(BothWays):
    """The same network, which masks its padding. It may also say how many frames it gives."""

    gives_lengths = False

    def forward(self, frames, lengths):
        self.shapes.append(tuple(frames.shape[:2]))
        is_inside = torch.arange(frames.shape[1])[:, None] < lengths[:, None, None]
        centred = (frames - frames.sum(1, keepdim=True) / lengths[:, None, None]) * is_inside
        potentials = self.layer(centred.mT).mT
        return (potentials, 1 + (lengths - 1) // self.layer.stride[0]) if self.gives_lengths else potentials


class WithLengthsInAndOut(WithLengths):
    gives_lengths = True


def with_network(network):
    return SemiMarkovCRF([1, 1], [[0, 1], [1, 0]], LogNormalDurations([3, 3], [1, 1], 5), network, background=[0])


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("network", [BothWays, WithLengths, WithLengthsInAndOut])
def test_a_result_does_not_depend_on_its_batch(network, stride):
    torch.manual_seed(0)
    model = with_network(network(stride))
    sequences = [torch.randn(length, 1) + 2 for length in (8, 13, 0, 8, 40)]
    labels = [[(1, 0, 2)] if len(sequence) else [] for sequence in sequences]
    together = zip(model.posteriors(sequences), model.decode(sequences), model(sequences, labels), strict=True)
    for sequence, rows, (posteriors, path, fit) in zip(sequences, labels, together, strict=True):
        frames = math.ceil(len(sequence) / stride)
        torch.testing.assert_close(posteriors[:frames], model.posteriors([sequence])[0])
        assert not posteriors[frames:].any()
        assert len(path.labels) == frames
        assert path.labels.tolist() == model.decode([sequence])[0].labels.tolist()
        torch.testing.assert_close(fit, model([sequence], [rows])[0])


def test_short_sequences_are_not_padded_to_a_long_one():
    model = with_network(WithLengths())
    model.decode([torch.zeros(length, 1) for length in (10, 500, 12, 9)])
    assert sorted(model.network.shapes) == [(1, 500), (3, 12)]


def test_posteriors_have_the_frames_of_a_padded_tensor():
    assert plain().posteriors(torch.zeros(2, 9, 1), [4, 2]).shape == (2, 9, 2)


def test_a_network_with_a_stride_learns_from_labels_of_its_own_frames():
    torch.manual_seed(0)
    sequences, labels = bursts(0, 4)
    doubled = [sequence.repeat_interleave(2, 0) for sequence in sequences]
    network = nn.Sequential(nn.Unflatten(1, (-1, 2)), nn.Flatten(2), nn.Linear(4, 4))
    model = SemiMarkovCRF.from_labels(network, 3, labels)
    model.fit(doubled, labels, steps=30, learning_rate=0.1)
    assert model.decode(doubled)[0].starts.tolist() == [start for _, start, _ in labels[0]]


def test_the_seed_repeats_a_fit_with_dropout_and_loading_switches_dropout_off(tmp_path):
    def network():
        return nn.Sequential(nn.Dropout(0.3), nn.Linear(2, 4))

    sequences, labels = bursts(0, 2)
    model = SemiMarkovCRF.from_labels(network(), 3, labels)
    twin = copy.deepcopy(model)
    callers_state = torch.get_rng_state()
    history = model.fit(sequences, labels, steps=3)
    assert torch.equal(torch.get_rng_state(), callers_state)
    torch.rand(1)
    assert twin.fit(sequences, labels, steps=3) == history

    model.save(tmp_path / "a.safetensors")
    loaded = SemiMarkovCRF.load(tmp_path / "a.safetensors", network())
    torch.testing.assert_close(loaded.posteriors(sequences), model.posteriors(sequences))


class NeedsLengths(nn.Linear):
    def forward(self, frames, lengths):
        return super().forward(frames) / lengths[:, None, None]


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda network: torch.compile(network, backend="eager")])
def test_a_wrapped_network_still_gets_its_lengths(wrap):
    network = NeedsLengths(3, STATES)
    labels = [[(0, 0, 2), (1, 2, 5)]]
    sequences = [torch.randn(6, 3), torch.randn(4, 3)]
    plain, wrapped = (SemiMarkovCRF.from_labels(each, STATES, labels) for each in (network, wrap(network)))
    torch.testing.assert_close(wrapped.posteriors(sequences), plain.posteriors(sequences))


@pytest.mark.parametrize("prior", [0.5, 5])
def test_the_median_duration_is_that_of_the_labels_whatever_the_prior(prior):
    labels = [[(0, 0, 100), (1, 100, 125), (0, 125, 225)]]
    model = SemiMarkovCRF.from_labels(nn.Linear(3, 3), 3, labels, prior=prior)
    unseen = (100 * 25 * 100) ** (1 / 3)
    assert model.durations.median.tolist() == pytest.approx([100, 25, unseen], rel=1e-4)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.Linear(4, STATES), r"its weight is \[2, 4\], and not \[2, 3\]"),
        (nn.Linear(3, STATES, bias=False), "only one of them has bias"),
        (nn.Linear, "must be an instance"),
    ],
)
def test_the_wrong_network_is_blamed_and_not_the_file(network, message, tmp_path):
    random_model(0, STATES, [])[0].save(tmp_path / "crf.safetensors")
    with pytest.raises(ValueError, match=message):
        SemiMarkovCRF.load(tmp_path / "crf.safetensors", network)
