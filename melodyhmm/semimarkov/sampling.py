"""Draw a random path of states from a semi-Markov model, among those that end in a way that the model allows."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.runtime.compiling import kernel
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, at_least
from melodyhmm.semimarkov.recursions.exponentials import log_sum_of, room_for


def sample_states(tables: tuple[Tensor, ...], censored: bool, frames: int, generator: torch.Generator | None) -> Tensor:
    """Draw a path, and return its state in each frame, ``[frames]``.

    Each draw of a state or a duration is weighted by the chance that the path can still end as ``final`` and
    ``censored`` ask.

    Args:
        tables: Four tables of log probabilities: ``initial`` ``[states]``, ``transitions`` ``[states, states]``,
            ``final`` ``[states]`` and ``durations`` ``[states, longest]``.
        censored: Whether the sequence may stop in the middle of a segment.
        frames: The length of the path. It is shorter if it reaches a state with no way out.
        generator: The source of the draws, on the device of the tables.
    """
    like = tables[0]
    initial, transitions, final, durations = (table.cpu().double().numpy() for table in tables)
    last_durations = at_least(torch.from_numpy(durations)).numpy() if censored else durations
    on_entering, on_leaving = _chances_to_end(transitions, final, durations, last_durations, max(0, frames))
    if frames > 0 and (initial + on_entering[frames]).max() == IMPOSSIBLE:
        raise ValueError(f"no sequence of {frames} frames can end as final and censored ask")

    lengths = np.arange(1, durations.shape[1] + 1)
    labels: list[int] = []
    next_states = initial
    while len(labels) < frames and next_states.max() > IMPOSSIBLE:
        frames_left = frames - len(labels)
        state = _draw(next_states + on_entering[frames_left], like, generator)

        # Weigh each duration by the ways to finish after it. One that uses up the frames is the last segment's.
        left_after = frames_left - lengths
        may_end = (left_after == 0) | censored
        if_last = np.where(may_end, final[state], IMPOSSIBLE)
        if_not_last = on_leaving[left_after.clip(min=0), state]
        chances = np.where(left_after > 0, if_not_last, if_last)
        length = 1 + _draw(durations[state] + chances, like, generator)

        labels += [state] * length
        next_states = transitions[state]
    return torch.tensor(labels[:frames], dtype=torch.int64, device=like.device)


def _draw(log_weights: NDArray, like: Tensor, generator: torch.Generator | None) -> int:
    """Draw an index by its weight. The draw is made on the device of ``like``, where the generator must be."""
    weights = torch.from_numpy(np.exp(log_weights - log_weights.max()))
    return int(torch.multinomial(weights.to(like.device, like.dtype), 1, generator=generator))


@kernel()
def _chances_to_end(
    transitions: NDArray, final: NDArray, durations: NDArray, last_durations: NDArray, frames: int
) -> tuple[NDArray, NDArray]:
    """Sum the log weights of all ways to end a sequence, by a backward pass with no observations.

    ``last_durations`` replaces ``durations`` for the segment that ends the sequence. Both are ``[states, longest]``.

    Returns:
        The sums on entering each state and on leaving it, each ``[frames + 1, states]``. A row's number is the frames
        that are still to come. A state with no way out ends the sequence early, with its ``final`` weight.
    """
    states, longest = durations.shape
    on_entering = np.full((frames + 1, states), -np.inf)
    on_leaving = np.full((frames + 1, states), -np.inf)
    terms = room_for(max(states, longest))
    for left in range(1, frames + 1):
        reach = min(left, longest)
        for j in range(states):
            for length in range(1, reach + 1):
                if length == left:
                    terms[length - 1] = last_durations[j, length - 1] + final[j]
                else:
                    terms[length - 1] = durations[j, length - 1] + on_leaving[left - length, j]
            on_entering[left, j] = log_sum_of(terms, reach)
        for i in range(states):
            for j in range(states):
                terms[j] = transitions[i, j] + on_entering[left, j]
            has_way_out = transitions[i].max() > -np.inf
            on_leaving[left, i] = log_sum_of(terms, states) if has_way_out else final[i]
    return on_entering, on_leaving
