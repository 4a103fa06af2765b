import math

import pytest
import torch

from melodyhmm import semimarkov as sm

DATA = [[0, 0, 1, 1, 2, 0, 0, 1, 2, 2]]


def with_zeros(transitions=((0, 1, 0), (0, 0, 1), (1, 1, 0))):
    durations = sm.TabularDurations([[1, 1, 0]] * 3)
    return sm.SemiMarkovModel(
        [1, 0, 0], transitions, durations, sm.CategoricalEmissions([[3, 1, 0], [0, 3, 1], [1, 0, 3]])
    )


@pytest.mark.parametrize("optimiser", [torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD])
def test_weight_decay_leaves_the_impossible_impossible(optimiser):
    model = with_zeros()
    before, steps = model(DATA).item(), optimiser(model.parameters(), lr=0.05, weight_decay=0.01)
    for _ in range(20):
        steps.zero_grad()
        (-model(DATA).sum()).backward()
        steps.step()
    assert model(DATA).item() > before + 0.5
    for name, table in with_zeros().state_dict().items():
        assert torch.equal(model.state_dict()[name].isfinite(), table.isfinite())


def test_a_state_dict_says_what_is_forbidden():
    state, other = with_zeros().state_dict(), with_zeros(torch.ones(3, 3))
    other.load_state_dict(state)
    assert state["transition_logits"][0].tolist() == [-math.inf, 0, -math.inf]
    assert torch.equal(other.transitions, with_zeros().transitions)
    assert other.transition_logits.isfinite().all()
