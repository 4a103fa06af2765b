import numpy as np
import pytest
import torch

from melodyhmm.align.chain import definition
from melodyhmm.align.chain.batches import Chains
from melodyhmm.runtime.devices import CPU
from tests.align.chain.cases import random_case, scan


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("frames", [4096, 4097, 12_345])
def test_cutting_the_salience_into_windows_changes_no_score(frames, compiled):
    chain, salience = random_case(frames, frames=frames)
    sums = definition.running_sums(torch.tensor(salience[None]))
    chains = Chains.of([chain], CPU)
    whole = definition.forward(sums, chains, torch.tensor([[0, 3]]), len(chain.rows))[0].max(1)
    np.testing.assert_array_equal(scan(chain, salience, [0, 3], compiled), torch.cat(whole))
