import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.semimarkov.recursions.chain import cpu as chain_cpu
from melodyhmm.semimarkov.recursions.chain.graph import (
    LONGEST_NODE,
    START,
)
from tests.semimarkov.recursions.chain.cases import random_case, scan
from tests.sounds import check_in_subprocess


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 31, 32, 33, 150, 2500]), st.integers(1, 6))
def test_the_kernel_equals_the_definition_bit_for_bit(seed, frames, rates):
    chain, evidence = random_case(seed, rates=rates, frames=frames, longest=40 if frames < 1000 else LONGEST_NODE)
    np.testing.assert_array_equal(*(scan(chain, evidence, [0, 3, 6], compiled) for compiled in (True, False)))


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
