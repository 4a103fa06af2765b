"""The functions against a listing of every path, and under autograd, ``torch.func`` and ``torch.compile``."""

import doctest
import math
import sys
from itertools import combinations, pairwise, product

import pytest
import torch

from melodyhmm.runtime.devices import Backend
from melodyhmm.semimarkov import functional
from melodyhmm.semimarkov.recursions.frames import inference
from melodyhmm.semimarkov.recursions.frames.preparing import prepare
from tests.sounds import check_in_subprocess

STATES = 2
LONGEST = 3
LENGTHS = [5, 1, 3]
SUMS = (functional.log_partition, functional.marginals)
KEYWORDS = ("initial", "boundaries", "final", "staying", "cuts", "censored")
# None of the keywords, each alone, and all together.
CASES = [(), *((keyword,) for keyword in KEYWORDS), KEYWORDS]


def random_arguments(keywords=KEYWORDS, seed=0, forbidden_share=0.0):
    """Return random potentials that need gradients, and the other arguments. State 0 is the one that may stay."""
    torch.manual_seed(seed)
    by_frame = (len(LENGTHS), max(LENGTHS), STATES)
    shapes = {"frames": by_frame, "transitions": (STATES, STATES), "durations": (STATES, LONGEST)}
    optional = {"initial": (STATES,), "boundaries": by_frame, "final": (STATES,)}
    shapes |= {name: shape for name, shape in optional.items() if name in keywords}
    tables = {}
    for name, shape in shapes.items():
        values = torch.randn(shape, dtype=torch.float64)
        tables[name] = values.masked_fill(torch.rand(shape) < forbidden_share, -math.inf)
    if "staying" in keywords:
        tables["staying"] = torch.tensor([-0.3, -math.inf], dtype=torch.float64)

    others = {"lengths": torch.tensor(LENGTHS), "censored": "censored" in keywords}
    if "cuts" in keywords:
        others["cuts"] = torch.tensor([[0, 0, 1, 0, 0], [0, 1, 0, 0, 0], [1, 0, 1, 0, 1]]).bool()
    return {name: table.requires_grad_() for name, table in tables.items()}, others


def duration_score(tables, state, frames, is_cut_short):
    staying = tables["staying"][state] if "staying" in tables else -math.inf
    if staying > -math.inf:
        score = tables["durations"][state, 0] + (frames - 1) * staying
        return score - torch.log(1 - staying.exp()) if is_cut_short else score
    allowed = tables["durations"][state, frames - 1 : None if is_cut_short else frames]
    return allowed[allowed > -math.inf].logsumexp(0)


def every_path(tables, others, row):
    """Return the score of each possible path through one sequence, by its rows of state, start and end."""
    length = LENGTHS[row]
    zeros = torch.zeros_like(tables["frames"])
    required = {frame for frame in range(1, length) if "cuts" in others and others["cuts"][row, frame]}
    paths = {}
    for count in range(length):
        for edges in combinations(range(1, length), count):
            if not required <= set(edges):
                continue
            spans = list(pairwise((0, *edges, length)))
            for states in product(range(STATES), repeat=len(spans)):
                score = tables.get("initial", zeros[0, 0])[states[0]] + tables.get("final", zeros[0, 0])[states[-1]]
                score = score + sum(tables["transitions"][pair] for pair in pairwise(states))
                for state, (start, end) in zip(states, spans, strict=True):
                    score = score + tables.get("boundaries", zeros)[row, start, state]
                    score = score + tables["frames"][row, start:end, state].sum()
                    score = score + duration_score(tables, state, end - start, others["censored"] and end == length)
                if score > -math.inf:
                    paths[tuple((state, *span) for state, span in zip(states, spans, strict=True))] = score
    return paths


def listed_marginals(paths):
    occupied = torch.zeros(len(paths), max(LENGTHS), STATES, dtype=torch.float64)
    for number, path in enumerate(paths):
        for state, start, end in path:
            occupied[number, start:end, state] = 1
    if not paths:
        return occupied.sum(0)
    return torch.einsum("p,pfs->fs", torch.stack(list(paths.values())).softmax(0), occupied)


def gradients(results, tables, weights=None):
    weights = torch.ones_like(results) if weights is None else weights
    found = torch.autograd.grad(results, list(tables.values()), weights, retain_graph=True, materialize_grads=True)
    return dict(zip(tables, found, strict=True))


def rows_of(path):
    return tuple(zip(path.states.tolist(), path.starts.tolist(), path.ends.tolist(), strict=True))


def check_against_listing(tables, others):
    listings = [every_path(tables, others, row) for row in range(len(LENGTHS))]
    no_path = torch.tensor(-math.inf, dtype=torch.float64)
    scores = [torch.stack([no_path, *paths.values()]) for paths in listings]
    totals = torch.stack([row.logsumexp(0) for row in scores])
    bests = torch.stack([row.max() for row in scores])
    marginals = torch.stack([listed_marginals(paths) for paths in listings])

    for function, expected in zip(SUMS, (totals, marginals), strict=True):
        found = function(**tables, **others)
        weights = torch.randn_like(expected)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(gradients(found, tables, weights), gradients(expected, tables, weights))

    for function, expected in ((functional.expected_counts, totals), (functional.viterbi_counts, bests)):
        counts = function(**tables, **others)
        torch.testing.assert_close(counts.log_partition, expected)
        torch.testing.assert_close({name: getattr(counts, name) for name in tables}, gradients(expected, tables))

    for path, paths, best in zip(functional.viterbi(**tables, **others), listings, bests.tolist(), strict=True):
        assert type(path.score) is float
        assert path.score == pytest.approx(best)
        assert paths.get(rows_of(path), no_path).item() == pytest.approx(best)


@pytest.mark.parametrize("keywords", CASES, ids="-".join)
def test_values_and_gradients_equal_those_from_listing_every_path(keywords):
    check_against_listing(*random_arguments(keywords, seed=len(str(keywords))))


@pytest.mark.parametrize("backend", [Backend.NUMBA, Backend.TORCH])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_forbidden_choices_give_what_the_listing_gives(seed, backend, monkeypatch):
    monkeypatch.setattr(inference, "backend_for", lambda *_: backend)
    check_against_listing(*random_arguments(seed=seed, forbidden_share=0.15))


@pytest.mark.parametrize("function", SUMS)
@pytest.mark.parametrize("frames", [torch.full((2, 4, 2), -math.inf), torch.zeros(2, 0, 2), torch.zeros(0, 4, 2)])
def test_no_path_gives_no_nan(function, frames):
    tables = {"frames": frames.clone(), "transitions": torch.zeros(2, 2), "durations": torch.zeros(2, 3)}
    results = function(**{name: table.requires_grad_() for name, table in tables.items()})
    assert (results == (0 if function is functional.marginals else -math.inf)).all()
    assert not any(gradient.any() for gradient in gradients(results, tables).values())
    assert [(path.score, rows_of(path)) for path in functional.viterbi(**tables)] == [(-math.inf, ())] * len(frames)


@pytest.mark.parametrize("filling", [math.nan, math.inf, -math.inf])
def test_padding_has_no_effect(filling):
    tables, others = random_arguments()
    is_padding = torch.arange(max(LENGTHS))[:, None] >= others["lengths"][:, None, None]
    spoiled = dict(tables)
    for name in ("frames", "boundaries"):
        spoiled[name] = tables[name].detach().masked_fill(is_padding, filling).requires_grad_()

    def results(tables):
        values = [function(**tables, **others) for function in SUMS]
        paths = functional.viterbi(**tables, **others)
        return values, [gradients(value**2, tables) for value in values], [rows_of(path) for path in paths]

    torch.testing.assert_close(results(spoiled), results(tables), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_every_float_type(dtype):
    tables, others = random_arguments()
    narrow = {name: table.detach().to(dtype).requires_grad_() for name, table in tables.items()}
    wide = {name: table.double() for name, table in narrow.items()}
    for function in SUMS:
        found = function(**narrow, **others)
        torch.testing.assert_close(found, function(**wide, **others).to(torch.promote_types(dtype, torch.float32)))
        assert all(gradient.isfinite().all() for gradient in gradients(found, narrow).values())
    expected = [path.labels.tolist() for path in functional.viterbi(**wide, **others)]
    for precise in (True, False):
        assert [path.labels.tolist() for path in functional.viterbi(**narrow, **others, precise=precise)] == expected


def test_an_open_state_lasts_beyond_longest():
    frames = torch.tensor([[1.0, 0.0]] * 300 + [[0.0, 1.0]] * 2)[None]
    transitions = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
    arguments = (frames, transitions, torch.zeros(2, 2))
    staying = torch.tensor([0.0, -math.inf])
    (path,) = functional.viterbi(*arguments, staying=staying)
    assert rows_of(path) == ((0, 0, 300), (1, 300, 302))
    (marginals,) = functional.marginals(*arguments, staying=staying)
    expected = torch.stack((marginals[:300, 0].mean(), marginals[300:, 1].mean()))
    torch.testing.assert_close(functional.segment_probabilities(path, marginals), expected)


@pytest.mark.parametrize("function", SUMS)
def test_higher_derivatives_and_transforms(function):
    tables, others = random_arguments()
    frames = tables.pop("frames")
    transitions = tables.pop("transitions")

    def run(frames, transitions):
        return function(frames, transitions, **tables, **others)

    def loss(frames):
        return run(frames, transitions).square().sum()

    inputs = (frames, transitions)
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)
    torch.testing.assert_close(torch.func.grad(loss)(frames), torch.autograd.grad(loss(frames), frames)[0])
    cases = torch.stack((frames, 2 * frames))
    torch.testing.assert_close(torch.vmap(loss)(cases), torch.stack([loss(case) for case in cases]))


def test_the_backward_pass_keeps_nothing_for_each_duration():
    def kept(longest):
        sizes = []
        tables = (torch.zeros(1, 500, 3), torch.zeros(3, 3), torch.zeros(3, longest))

        def record(tensor):
            sizes.append(tensor.untyped_storage().nbytes() // tensor.itemsize)

        with torch.autograd.graph.saved_tensors_hooks(record, lambda _: None):
            functional.log_partition(*(table.requires_grad_() for table in tables))
        return sum(sizes)

    assert kept(2) < kept(50) < 4 * 500 * 3


def test_a_torch_without_the_private_names_gives_the_same_gradients(monkeypatch):
    tables, others = random_arguments()
    expected = gradients(functional.log_partition(**tables, **others), tables)
    monkeypatch.delattr(torch._C._functorch, "is_legacy_batchedtensor")
    torch.testing.assert_close(gradients(functional.log_partition(**tables, **others), tables), expected)


@pytest.mark.parametrize("function", [*SUMS, functional.viterbi])
@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        ({"frames": torch.zeros(4, 2)}, ValueError, r"frames must have shape \[batch, frames, states\]"),
        ({"frames": torch.zeros(1, 4, 2).long()}, TypeError, "frames must hold floating-point"),
        ({"frames": torch.full((1, 4, 2), math.nan)}, ValueError, "frames must not hold NaN"),
        ({"frames": torch.full((1, 4, 2), math.inf)}, ValueError, "frames must not hold NaN or"),
        ({"transitions": [[0, 0], [0, 0]]}, TypeError, "transitions must be a tensor"),
        ({"transitions": torch.zeros(2, 3)}, ValueError, r"transitions .* = \[2, 2\], not \[2, 3\]"),
        ({"transitions": torch.zeros(2, 2, device="meta")}, ValueError, "transitions is on the device meta"),
        ({"durations": torch.zeros(3, 2)}, ValueError, "durations must have shape"),
        ({"durations": torch.zeros(2, 0)}, ValueError, "durations must have shape"),
        ({"lengths": [5]}, ValueError, r"lengths must lie in 0\.\.4"),
        ({"lengths": [-1]}, ValueError, r"lengths must lie in 0\.\.4"),
        ({"lengths": [2, 2]}, ValueError, r"lengths must have shape \[1\]"),
        ({"lengths": [2.5]}, TypeError, "lengths must be integers"),
        ({"initial": torch.zeros(3)}, ValueError, "initial must have shape"),
        ({"boundaries": torch.zeros(1, 4, 1)}, ValueError, "boundaries must have shape"),
        ({"cuts": torch.zeros(1, 4)}, TypeError, "cuts must hold booleans"),
        ({"staying": torch.tensor([math.nan, 0])}, ValueError, "staying must not hold NaN"),
        ({"staying": torch.zeros(2), "censored": True}, ValueError, "staying must be below zero"),
    ],
)
def test_mistakes_are_named(function, wrong, error, message):
    right = {"frames": torch.zeros(1, 4, 2), "transitions": torch.zeros(2, 2), "durations": torch.zeros(2, 3)}
    with pytest.raises(error, match=message):
        function(**right | wrong)


def test_the_docstrings_examples():
    results = doctest.testmod(functional)
    assert results.attempted
    assert not results.failed


@pytest.mark.slow
def test_the_operators_keep_torchs_rules():
    tables, others = random_arguments()
    prepared = prepare(**tables, **others)
    leaves = [table.detach().requires_grad_() for table in prepared.tables]
    for name in ("forward", "marginals"):
        torch.library.opcheck(getattr(torch.ops.melodyhmm, name), (leaves, *prepared.extents))
    constants = [table.detach() for table in leaves]
    torch.library.opcheck(torch.ops.melodyhmm.best_paths, (constants, *prepared.extents))


@pytest.mark.slow
def test_all_compile_into_one_graph():
    def run(tables, others):
        values = [function(**tables, **others) for function in SUMS]
        return values, functional.viterbi(**tables, **others), functional.expected_counts(**tables, **others)

    def comparable(values, paths, counts):
        assert all(type(path.score) is float for path in paths)
        loss = sum(value.square().sum() for value in values)
        return values, gradients(loss, tables), [(path.score, rows_of(path)) for path in paths], tuple(counts)

    tables, others = random_arguments()
    compiled = torch.compile(run, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(comparable(*compiled(tables, others)), comparable(*run(tables, others)))
    with pytest.raises(ValueError, match="lengths must lie"):
        compiled(tables, others | {"lengths": torch.tensor([9, 1, 1])})


def decode_without_the_compiler():
    tables, others = random_arguments()
    functional.viterbi(**tables, **others)
    functional.marginals(**tables, **others)
    assert "torch._dynamo" not in sys.modules


@pytest.mark.slow
def test_eager_calls_do_not_import_the_compiler():
    check_in_subprocess(decode_without_the_compiler)
