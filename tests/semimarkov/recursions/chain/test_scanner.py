import numpy as np
import pytest
import torch

from melodyhmm.semimarkov.recursions.chain import definition
from tests.semimarkov.recursions.chain.cases import random_case, scan


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("frames", [4096, 4097, 12_345])
def test_cutting_the_evidence_into_windows_changes_no_score(frames, compiled):
    chain, evidence = random_case(frames, frames=frames)
    whole = definition.scan(definition.prefix_sums(torch.tensor(evidence[None])), chain, torch.tensor([[0, 3]]))
    np.testing.assert_array_equal(scan(chain, evidence, [0, 3], compiled), torch.cat(whole))
