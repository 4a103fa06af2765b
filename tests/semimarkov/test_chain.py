import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.devices import CPU
from melodyhmm.semimarkov import chain as definition
from melodyhmm.semimarkov import chain_cpu
from melodyhmm.semimarkov.chain import FLOOR, FULL_EVIDENCE, NO_PATH, START, Chain, fixed_point
from melodyhmm.semimarkov.scanner import Scanner
from tests.sounds import check_in_subprocess


def random_case(seed, nodes=6, rates=5, frames=150, longest=40):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest, (nodes, rates))
    origins = [sorted({node - 1, *rng.integers(START, node, rng.integers(3))}) for node in range(nodes)]
    flat = np.concatenate(origins)
    tables = (
        rng.integers(5, size=nodes),
        lengths,
        *fixed_point(lengths, rng.uniform(0, 8000 / nodes, (nodes, 1))),
        np.cumsum([0, *map(len, origins)]),
        flat,
        -rng.integers(100, size=len(flat)),
        -rng.integers(100, size=rates),
        np.sort(rng.integers(80, size=rng.integers(3))),
        np.r_[np.where(rng.random(nodes - 1) < 0.3, -20, FLOOR), 0],
    )
    return Chain(*(table.astype(np.int32) for table in tables)), rng.integers(
        FULL_EVIDENCE + 1, size=(frames, 7), dtype=np.uint8
    )


def scan(chain, evidence, shifts, compiled=True, device=CPU):
    return Scanner(evidence, int(chain.lengths.max(1).sum()), device, compiled).scan(chain, np.array(shifts))


def best_by_listing(chain, evidence, shift, end):
    """Every sequence of nodes with every sequence of rates, in real arithmetic."""

    def routes(node):
        for edge in range(chain.first_edge[node], chain.first_edge[node + 1]):
            for nodes, score in [([], 0)] if chain.origins[edge] == START else routes(chain.origins[edge]):
                yield [*nodes, node], score + chain.edge_scores[edge]

    best = -np.inf
    for last in np.flatnonzero(chain.final_scores > FLOOR):
        for nodes, edges in routes(last):
            for rates in itertools.product(range(len(chain.start_scores)), repeat=len(nodes)):
                moves, ends = np.abs(np.diff(rates)), np.cumsum([0, *chain.lengths[nodes, rates]])
                if ends[-1] <= end and moves.max(initial=0) <= len(chain.move_costs):
                    ends += end - ends[-1]
                    score = (
                        edges
                        + chain.final_scores[last]
                        + chain.start_scores[rates[0]]
                        - sum(chain.move_costs[:m].sum() for m in moves)
                    )
                    for node, rate, first, stop in zip(nodes, rates, ends, ends[1:], strict=False):
                        total = int(evidence[first:stop, (chain.rows[node] + shift) % 7].sum())
                        score += total * int(chain.stretches[node, rate]) * int(chain.gains[node, rate]) / 65536
                    best = max(best, score)
    return best


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_definition_equals_listing_every_path(seed):
    chain, evidence = random_case(seed, nodes=4, rates=3, frames=40, longest=12)
    scores, _ = scan(chain, evidence, [4], compiled=False)
    for end in (0, 7, 23, 40):
        expected = best_by_listing(chain, evidence, 4, end)
        assert scores[end] < NO_PATH if expected == -np.inf else expected - 4 <= scores[end] <= expected


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 31, 32, 33, 150, 2500]), st.integers(1, 6))
def test_the_kernel_equals_the_definition_bit_for_bit(seed, frames, rates):
    chain, evidence = random_case(
        seed, rates=rates, frames=frames, longest=40 if frames < 1000 else definition.LONGEST_NODE
    )
    np.testing.assert_array_equal(*(scan(chain, evidence, [0, 3, 6], compiled) for compiled in (True, False)))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("frames", [4096, 4097, 12_345])
def test_cutting_the_evidence_into_windows_changes_no_score(frames, compiled):
    chain, evidence = random_case(frames, frames=frames)
    whole = definition.scan(definition.prefix_sums(torch.tensor(evidence[None])), chain, torch.tensor([[0, 3]]))
    np.testing.assert_array_equal(scan(chain, evidence, [0, 3], compiled), torch.cat(whole))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_traced_path_is_unbroken_and_ends_at_the_best_score(seed):
    chain, evidence = random_case(seed, frames=260)
    scores, _ = scan(chain, evidence, [1, 2])
    score, _, path = chain_cpu.best_path(evidence, 240, chain, np.array([1, 2]))
    assert score == scores[240:].max() == scores[path[-1, 2]]
    assert (path[1:, 1] == path[:-1, 2]).all()
    for (node, start, end), origin in zip(path, [START, *path[:, 0]], strict=False):
        assert end - start in chain.lengths[node]
        assert origin in chain.origins[chain.first_edge[node] : chain.first_edge[node + 1]]


def compare_cpu_kernel():
    chain, evidence = random_case(1)
    np.testing.assert_array_equal(*(scan(chain, evidence, range(7), compiled) for compiled in (True, False)))


def test_the_portable_vector_code_equals_the_definition(tmp_path):
    check_in_subprocess(compare_cpu_kernel, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
