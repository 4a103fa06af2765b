import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melodyhmm.align.chain import cpu as chain_cpu
from melodyhmm.align.chain.graph import (
    LONGEST_NODE,
    START,
)
from tests.align.chain.cases import random_case, scan
from tests.sounds import check_in_subprocess

pytestmark = pytest.mark.slow


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 31, 32, 33, 150, 2500]), st.integers(1, 6))
def test_the_kernel_equals_the_definition_bit_for_bit(seed, frames, rates):
    chain, salience = random_case(seed, rates=rates, frames=frames, longest=40 if frames < 1000 else LONGEST_NODE)
    np.testing.assert_array_equal(*(scan(chain, salience, [0, 3, 6], compiled) for compiled in (True, False)))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_traced_path_is_unbroken_and_ends_at_the_best_score(seed):
    chain, salience = random_case(seed, frames=260)
    scores, _ = scan(chain, salience, [1, 2])
    score, _, path = chain_cpu.best_path(salience, 240, chain, np.array([1, 2]))
    assert score == scores[240:].max() == scores[path[-1, 2]]
    assert (path[1:, 1] == path[:-1, 2]).all()
    for (node, start, end), origin in zip(path, [START, *path[:, 0]], strict=False):
        assert end - start in chain.lengths[node]
        assert origin in chain.origins[chain.first_edge[node] : chain.first_edge[node + 1]]


def compare_cpu_kernel():
    chain, salience = random_case(1)
    np.testing.assert_array_equal(*(scan(chain, salience, range(7), compiled) for compiled in (True, False)))


def test_the_portable_vector_code_equals_the_definition(tmp_path):
    check_in_subprocess(compare_cpu_kernel, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
