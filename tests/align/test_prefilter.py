from itertools import product

import numpy as np
import pytest
import torch

from melodyhmm.align.chain.scanner import running_sums
from melodyhmm.align.prefilter.scanner import scan
from melodyhmm.align.prefilter.templates import MOST_GAIN, SPANS, Templates


def random_case(seed, frames, most_nodes=14, longest=40):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, most_nodes + 1, 3)
    rates = rng.integers(1, 8)
    rows = rng.integers(2, 13)
    shape = (counts.sum(), rates)
    tables = (
        np.cumsum([0, *counts]),
        rng.integers(rows, size=shape[0]),
        np.sort(rng.integers(1, longest + 1, shape)),
        rng.integers(len(SPANS), size=shape),
        rng.integers(MOST_GAIN + 1, size=shape),
        rng.integers(256 if seed % 3 == 0 else 30, size=(3, rates)),
        rng.integers(9, size=3),
        rng.integers(20, size=shape[0]) * (rng.random(shape[0]) < 0.3) * (seed % 2 == 0 and seed > 4),
    )
    salience = np.repeat(rng.integers(64, size=(frames, rows), dtype=np.uint8), 1 + seed % 4 * 9, 0)[:frames]
    return torch.from_numpy(salience), Templates(*(table.astype(np.int32) for table in tables))


@pytest.mark.parametrize(("seed", "frames"), list(enumerate([1, 63, 64, 1279, 1280, 1281, 3000, 500, 2561])))
def test_the_kernel_equals_the_definition(seed, frames):
    salience, templates = random_case(seed, frames, longest=200 if seed == 6 else 40)
    case = running_sums(salience), templates._replace(free=seed in (3, 6, 7))
    torch.testing.assert_close(scan(*case), scan(*case, compiled=False))


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_the_definition_finds_the_best_of_all_paths(seed):
    salience, templates = random_case(seed, 70, most_nodes=3, longest=9)
    nodes = range(templates.first_node[1])
    rows = salience.shape[1]
    rates = templates.lengths.shape[1]

    def score(shift, path, end):
        total = templates.start_scores[0, path[0]] - templates.move_costs[0] * np.abs(np.diff(path)).sum()
        for node, k in reversed(list(zip(nodes, path, strict=True))):
            span = SPANS[templates.spans[node, k]]
            heard = int(salience[max(0, end - span) : max(0, end), (templates.rows[node] + shift) % rows].sum())
            total += (heard * -(-16384 // span) >> 16) * templates.gains[node, k] // 8
            end -= templates.lengths[node, k]
        return total

    paths = [path for path in product(range(rates), repeat=len(nodes)) if np.abs(np.diff(path)).max(initial=0) <= 1]
    expected = [max(score(shift, path, end) for shift in range(rows) for path in paths) for end in (0, 5, 70)]
    assert scan(running_sums(salience), templates, compiled=False)[0][0, [0, 5, 70]].tolist() == expected
