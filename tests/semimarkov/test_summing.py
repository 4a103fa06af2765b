import doctest
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.semimarkov import summing
from melodyhmm.semimarkov.summing import summing_viterbi

G = 2
SHAPES = {"emissions": (3, 2 * G + 1), "transitions": (3, 3), "durations": (3, 3), "initial": (3,), "final": (3,)}


def random_tables(seed, forbidden=0.25):
    """Potentials of either sign that are not normalised, a share of which are impossible."""
    rng = np.random.default_rng(seed)
    tables = {}
    for name, shape in SHAPES.items():
        tables[name] = torch.tensor(np.where(rng.random(shape) < forbidden, -np.inf, rng.normal(size=shape)))
    return tables


def every_path(tables, symbols, start):
    """List the score and the segments of each path from ``start``. A segment is state, start, end and summed."""
    emissions, transitions, durations, initial, final = (tables[name].numpy() for name in SHAPES)

    def extend(score, path, time):
        if time == len(symbols) and path:
            yield score + final[path[-1][0]], path
        longest = min(durations.shape[1], len(symbols) - time)
        for state, length in itertools.product(range(len(initial)), range(1, longest + 1)):
            own = symbols[time : time + length]
            one_by_one = emissions[state, own + G].sum()
            as_a_sum = emissions[state, own.sum() + G] if abs(own.sum()) <= G else -math.inf
            entry = transitions[path[-1][0], state] if path else initial[state]
            gain = entry + durations[state, length - 1] + max(one_by_one, as_a_sum)
            if gain > -math.inf:
                segment = (state, time, time + length, as_a_sum > one_by_one)
                yield from extend(score + gain, [*path, segment], time + length)

    return list(extend(0.0, [], start))


def segments_of(path):
    columns = (path.states, path.starts, path.ends, path.summed)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def plainly(paths):
    return [(path.score, segments_of(path)) for path in paths]


def assert_alike(found, expected):
    """Inductor hands Python's floats back through float32."""
    assert [float(path.score) for path in found] == pytest.approx([path.score for path in expected], rel=1e-7)
    assert [segments_of(path) for path in found] == [segments_of(path) for path in expected]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_it_equals_listing_every_path(seed, free_start):
    tables = random_tables(seed)
    lengths = [5, 0, 2, 1]
    symbols = np.random.default_rng(seed).integers(-G, G + 1, (4, 6))
    for row, length in enumerate(lengths):
        symbols[row, length:] = 10**6
    found = summing_viterbi(torch.tensor(symbols), lengths=lengths, free_start=free_start, **tables)

    for padded, length, path in zip(symbols, lengths, found, strict=True):
        listed = []
        for start in range(length if free_start else 1):
            listed += every_path(tables, padded[:length], start)
        best = max((score for score, _ in listed), default=-math.inf)
        assert path.score == pytest.approx(best)
        best_paths = [segments for score, segments in listed if score > best - 1e-9]
        assert segments_of(path) in (best_paths or [[]])


def test_the_defaults_are_whole_sequences_and_zeros():
    tables = random_tables(0, forbidden=0)
    symbols = torch.tensor([[0, 1, -1, 2], [2, 2, 0, 0]], dtype=torch.int8)
    needed = [tables[name].float().requires_grad_() for name in ("emissions", "transitions", "durations")]
    spelt_out = summing_viterbi(symbols, *needed, torch.tensor([4, 4]), torch.zeros(3), final=torch.zeros(3))
    assert plainly(summing_viterbi(symbols, *needed)) == plainly(spelt_out)
    assert summing_viterbi(symbols[:0], *needed) == []
    assert plainly(summing_viterbi(symbols[:, :0], *needed)) == [(-math.inf, [])] * 2


def test_the_example_runs():
    assert doctest.testmod(summing) == (0, 9)


@pytest.fixture
def fresh_compiler():
    """From torch 2.10, fullgraph=True implies these two settings."""
    torch.compiler.reset()
    is_old = torch.__version__ < "2.10"
    with torch._dynamo.config.patch(capture_scalar_outputs=is_old, capture_dynamic_output_shape_ops=is_old):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_it_compiles_as_one_graph(backend, fresh_compiler):
    tables = {name: table.requires_grad_() for name, table in random_tables(0, forbidden=0).items()}
    compiled = torch.compile(summing_viterbi, fullgraph=True, backend=backend)
    for frames in (7, 12):  # the second makes that axis dynamic
        symbols = torch.randint(-G, G + 1, (3, frames), generator=torch.Generator().manual_seed(0))
        lengths = torch.tensor([frames, 0, 3])
        expected = summing_viterbi(symbols, lengths=lengths, **tables)
        assert_alike(compiled(symbols, lengths=lengths, **tables), expected)

    needed = [tables[name] for name in ("emissions", "transitions", "durations")]
    assert_alike(compiled(symbols, *needed), summing_viterbi(symbols, *needed))
    with pytest.raises(ValueError, match="symbols must lie in"):
        compiled(symbols + 9, *needed)


@pytest.mark.slow
def test_the_operator_keeps_to_its_declaration():
    tables = random_tables(0, forbidden=0)
    in_order = [tables[name] for name in ("initial", "transitions", "emissions", "durations", "final")]
    arguments = (torch.tensor([[0, 1, -1, 2], [2, 2, 0, 0]]), torch.tensor([4, 2]), in_order, False)
    torch.library.opcheck(torch.ops.melodyhmm.summing_viterbi, arguments)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"symbols": [[0, 1]]}, r"symbols .* not a list"),
        ({"symbols": torch.tensor([0, 1])}, r"symbols .* \[batch, frames\], not torch.int64 of shape \[2\]"),
        ({"symbols": torch.zeros(1, 2)}, "symbols must be integers"),
        ({"symbols": torch.tensor([[0, 3]])}, r"symbols must lie in -2\.\.2"),
        ({"emissions": torch.zeros(3, 4)}, r"2 G \+ 1 columns"),
        ({"emissions": torch.zeros(3, 5, dtype=torch.int64)}, "emissions must be a tensor of floats"),
        ({"transitions": torch.zeros(3, 2)}, r"transitions .* \[3, 3\], not .* \[3, 2\]"),
        ({"durations": torch.zeros(3, 0)}, r"durations .* \[3, longest\]"),
        ({"durations": torch.zeros(3, 2**15)}, "longest can be up to"),
        ({"initial": torch.zeros(2)}, r"initial .* \[3\]"),
        ({"final": torch.zeros(3, device="meta")}, "final must be on the device of symbols"),
        ({"final": torch.tensor([0, math.nan, 0])}, "final must hold no NaN"),
        ({"initial": torch.tensor([0, math.inf, 0])}, r"initial must hold no NaN and no \+inf"),
        ({"lengths": [1, 1]}, r"lengths must have shape \[1\]"),
        ({"lengths": [3]}, r"lengths must lie in 0\.\.2"),
        ({"lengths": [1.5]}, "lengths must be integers"),
    ],
)
def test_bad_arguments(wrong, message):
    arguments = {"symbols": torch.tensor([[0, 1]]), **random_tables(0), **wrong}
    with pytest.raises(ValueError, match=message):
        summing_viterbi(**arguments)
