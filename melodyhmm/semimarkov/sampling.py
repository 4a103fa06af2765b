"""Drawing a path of states that the model itself finds possible."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, at_least
from melodyhmm.semimarkov.recursions.exponentials import log_sum_of, room_for


def sample_states(tables: tuple[Tensor, ...], censored: bool, frames: int, generator: torch.Generator | None) -> Tensor:
    """The state in each of ``frames`` frames, or of fewer if the path ends in a state with no way out.

    ``tables`` are the log initial, transitions, final and durations. Each draw is weighted by the chance that the path
    can still end as ``final`` and ``censored`` ask.
    """
    device = tables[0].device
    initial, transitions, final, durations = (table.cpu().double().numpy() for table in tables)
    last = at_least(torch.from_numpy(durations)).numpy() if censored else durations
    entering, leaving = _chances_to_end(transitions, final, durations, last, max(0, frames))

    def draw(scores: NDArray) -> int:
        weights = torch.from_numpy(np.exp(scores - scores.max())).to(device, tables[0].dtype)
        return int(torch.multinomial(weights, 1, generator=generator))

    if frames > 0 and (initial + entering[frames]).max() == IMPOSSIBLE:
        raise ValueError(f"no sequence of {frames} frames can end as final and censored ask")
    labels, following = list[int](), initial
    while (left := frames - len(labels)) > 0 and following.max() > IMPOSSIBLE:
        state = draw(following + entering[left])
        left_after = left - np.arange(1, durations.shape[1] + 1)
        endings = np.where((left_after == 0) | censored, final[state], IMPOSSIBLE)
        onward = np.where(left_after > 0, leaving[left_after.clip(min=0), state], endings)
        labels += [state] * (1 + draw(durations[state] + onward))
        following = transitions[state]
    return torch.tensor(labels[:frames], dtype=torch.int64, device=device)


@kernel()
def _chances_to_end(
    transitions: NDArray, final: NDArray, durations: NDArray, last: NDArray, frames: int
) -> tuple[NDArray, NDArray]:
    """The log weight of all endings, on entering and on leaving each state: ``[frames left + 1, states]``."""
    states, longest = durations.shape
    entering, leaving = np.full((frames + 1, states), -np.inf), np.full((frames + 1, states), -np.inf)
    terms = room_for(max(states, longest))
    for left in range(1, frames + 1):
        for j in range(states):
            for d in range(1, min(left, longest) + 1):
                terms[d - 1] = last[j, d - 1] + final[j] if d == left else durations[j, d - 1] + leaving[left - d, j]
            entering[left, j] = log_sum_of(terms, min(left, longest))
        for i in range(states):
            for j in range(states):
                terms[j] = transitions[i, j] + entering[left, j]
            leaving[left, i] = log_sum_of(terms, states) if transitions[i].max() > -np.inf else final[i]
    return entering, leaving
