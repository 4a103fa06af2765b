"""A first model from the data alone: guesses at an ordinary HMM, and durations from the best one's runs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.categorical import CategoricalEmissions
from melodyhmm.semimarkov.emissions.clusters import soft_clusters
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.recursions.trellis import Segmentation

_ROOM = 3  # `longest` is this many times the longest run
_MOST_FRAMES = 2000


def guess_emissions(
    distribution: type[Emissions], frames: Tensor, states: int, components: int, generator: torch.Generator
) -> Emissions:
    if issubclass(
        distribution, CategoricalEmissions
    ):  # symbols have no distances: each state gets random shares of them
        numbers = frames.flatten().unique(return_inverse=True)[1]
        shares = torch.empty(int(numbers.max()) + 1, states).exponential_(generator=generator).to(frames.device)
        return distribution._from_shares(frames, widened(shares[numbers]), generator)
    shares = soft_clusters(as_vectors(frames), states, generator)
    if issubclass(distribution, GaussianMixtureEmissions):
        return distribution._from_shares(frames, shares, generator, components)
    return distribution._from_shares(frames, shares, generator)


def from_runs(
    paths: Sequence[Segmentation], states: int, distribution: type[Durations], longest: int | None
) -> tuple[Tensor, Durations]:
    """Transitions between different states, and durations, from the runs of an ordinary HMM's best paths."""
    runs = [path.labels.unique_consecutive(return_counts=True) for path in paths]
    labels, lengths = (torch.cat(column) for column in zip(*runs, strict=True))
    longest = longest or min(_ROOM * int(lengths.max()), max(_MOST_FRAMES, int(lengths.max())))
    moves = 1 - torch.eye(states) if states > 1 else torch.ones(1, 1)
    for run_states, _ in runs:
        moves.index_put_((run_states[:-1], run_states[1:]), torch.ones(()), accumulate=True)
    # One run more, spread over all lengths, keeps each of them possible.
    counts = torch.full((states, longest), 1 / longest)
    counts.index_put_((labels, lengths.clamp(max=longest) - 1), torch.ones(()), accumulate=True)
    (durations := distribution._unfitted(states, longest)).update(counts)
    return moves, durations
