"""Make a first model from the data alone, for ``SemiMarkovModel.from_data``.

``guess_emissions`` gives random starts for ordinary HMMs. ``from_runs`` reads transitions and durations from the best
one's paths, in which a *run* is a stretch of frames in one state. A state's *share* of a frame is the weight that the
frame has when that state's emissions are fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.emissions.base import Emissions, as_vectors
from melodyhmm.semimarkov.emissions.categorical import CategoricalEmissions
from melodyhmm.semimarkov.emissions.clusters import soft_clusters
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.recursions.trellis import Segmentation


@dataclass(frozen=True)
class _StartingRules:
    """The hand-set numbers behind a first model."""

    room: int = 3  # `longest` is this many times the longest run, so that the fit can find longer ones
    most_frames: int = 2000  # the cap on `longest`, unless a run is longer, since the time of a fit grows with it
    neighbour_bins: int = 64  # a symbol's neighbours are counted in so many bins, so that a large alphabet is cheap
    clear_shortfall: float = 3.0  # symbols take turns if their repeats are so many standard deviations below chance


_RULES = _StartingRules()


def guess_emissions(
    distribution: type[Emissions], frames: Tensor, states: int, components: int, generator: torch.Generator
) -> Emissions:
    """Make a random first guess at the emissions: share the frames out among the states, and fit each to its shares.

    Args:
        distribution: the built-in class of the emissions.
        frames: ``[frames, ...]``, the observed frames of all sequences, in order.
        states: the number of states.
        components: the Gaussians in each state, if the distribution is a mixture.
        generator: a generator on the CPU, which makes each call's guess different.
    """
    if issubclass(distribution, CategoricalEmissions):
        shares = _shares_of_symbols(frames.flatten(), states, generator)
    else:
        shares = soft_clusters(as_vectors(frames), states, generator)
    if issubclass(distribution, GaussianMixtureEmissions):
        return distribution._from_shares(frames, shares, generator, components)
    return distribution._from_shares(frames, shares, generator)


def _shares_of_symbols(symbols: Tensor, states: int, generator: torch.Generator) -> Tensor:
    """Share each of ``[frames]`` symbols out among the states, and return the ``[frames, states]`` weights.

    Symbols have no distances to cluster by, so the shares are random. EM sharpens random shares if states last for
    several frames. If states take turns at every frame, it blurs them until all the states are alike. Such states show
    in the order of the symbols, and then each starts with a group of symbols that have similar neighbours.
    """
    numbers = symbols.unique(return_inverse=True)[1]
    alphabet = int(numbers.max()) + 1
    random_shares = torch.empty(alphabet, states).exponential_(generator=generator)

    # The clustering has a copy of the generator, so that a seed's random shares do not depend on it.
    group_shares = _group_by_neighbours(numbers, alphabet, states, generator.clone_state())
    if _take_turns(group_shares.argmax(1)[numbers], states):
        return group_shares[numbers]
    return widened(random_shares.to(symbols.device)[numbers])


def _group_by_neighbours(numbers: Tensor, alphabet: int, groups: int, generator: torch.Generator) -> Tensor:
    """Cluster the symbols by what comes before and after them, and return the ``[alphabet, groups]`` shares.

    ``numbers`` is the ``[frames]`` sequence, in which each of the symbols ``0..alphabet - 1`` occurs.
    """
    bins = min(alphabet, _RULES.neighbour_bins)
    followers = _count_pairs(numbers[:-1], numbers[1:] % bins, (alphabet, bins))
    forerunners = _count_pairs(numbers[1:], numbers[:-1] % bins, (alphabet, bins))
    occurrences = widened(numbers.bincount())
    neighbours = torch.cat((followers, forerunners), 1) / occurrences[:, None]
    return soft_clusters(neighbours, groups, generator, weights=occurrences)


def _count_pairs(rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Tensor:
    """Count how often each pair of a row and a column occurs, in a table of ``shape``."""
    row_count, column_count = shape
    return (rows * column_count + columns).bincount(minlength=row_count * column_count).view(shape)


def _take_turns(labels: Tensor, groups: int) -> bool:
    """Check whether some of the groups in ``[frames]`` labels follow themselves clearly less often than by chance."""
    repeats = _count_pairs(labels[:-1], labels[1:], (groups, groups)).diagonal()
    frequencies = widened(labels.bincount(minlength=groups)) / len(labels)
    # These are the mean and the variance of each group's repeats, if the labels were shuffled.
    expected = (len(labels) - 1) * frequencies**2
    variances = expected * (1 - frequencies) ** 2

    repeats_less = repeats < expected
    shortfall = (expected - repeats)[repeats_less].sum()
    return bool(shortfall > _RULES.clear_shortfall * variances[repeats_less].sum().sqrt())


def from_runs(
    paths: Sequence[Segmentation], states: int, distribution: type[Durations], longest: int | None
) -> tuple[Tensor, Durations]:
    """Count transitions and durations in the runs of an ordinary HMM's best paths.

    Args:
        paths: the best paths.
        states: the number of states.
        distribution: the built-in class of the durations.
        longest: the most frames that a state can last; by default three times the longest run, capped at 2000
            frames or at the longest run, whichever is more.

    Returns:
        The ``[states, states]`` weights of the transitions, in which no state follows itself unless it is the only one,
        and the fitted durations.
    """
    # Start with a count of one for the move between any two states, so that each move stays possible.
    transitions = 1 - torch.eye(states) if states > 1 else torch.ones(1, 1)
    states_by_path = []
    lengths_by_path = []
    for path in paths:
        own_states, own_lengths = path.labels.unique_consecutive(return_counts=True)
        transitions.index_put_((own_states[:-1], own_states[1:]), torch.ones(()), accumulate=True)
        states_by_path.append(own_states)
        lengths_by_path.append(own_lengths)
    run_states = torch.cat(states_by_path)
    run_lengths = torch.cat(lengths_by_path)

    if longest is None:
        longest_run = int(run_lengths.max())
        longest = min(_RULES.room * longest_run, max(_RULES.most_frames, longest_run))

    # Start each state with a count of one run, spread over all lengths, so that each length stays possible.
    counts = torch.full((states, longest), 1 / longest)
    counts.index_put_((run_states, run_lengths.clamp(max=longest) - 1), torch.ones(()), accumulate=True)
    durations = distribution._unfitted(states, longest)
    durations.update(counts)
    return transitions, durations
