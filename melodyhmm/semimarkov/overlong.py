"""Detect that the data stays in a state for more than ``longest`` frames, the most that the model's durations allow.

A fit hides such a stay: it breaks it up with visits to other states, and bends their distributions to suit.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.recursions.trellis import Segmentation

_FAR_LONGER = 1.25  # a multiple of `longest`; a stay that is only a little too long does little harm


def with_long_runs(paths: Sequence[Segmentation], states: int, longest: int) -> Tensor:
    """Mark the states in which some path stays for far more than ``longest`` frames, as ``[states]`` booleans."""
    long_runs = []
    for path in paths:
        run_states, run_lengths = path.labels.unique_consecutive(return_counts=True)
        long_runs.append(run_states[run_lengths > _FAR_LONGER * longest])
    return torch.cat(long_runs).bincount(minlength=states) > 0


def cut_short(durations: Durations, counts: Tensor) -> Tensor:
    """Mark the states whose fitted distribution of durations peaks at ``longest``, as ``[states]`` booleans.

    ``counts`` is the fit's ``[states, longest]`` number of segments of each length. A state needs at least one segment
    of ``longest`` frames to be marked. None is marked if ``longest`` is 1 or 2, or if the durations are a table, which
    may rise by design.
    """
    longest = counts.shape[1]
    is_smooth = longest > 2 and not isinstance(durations, TabularDurations)
    peaks_at_longest = durations().argmax(1) == longest - 1
    reaches_longest = counts[:, -1] >= 1
    return peaks_at_longest & reaches_longest & is_smooth


def warn_of(states: Tensor, longest: int) -> None:
    """Warn that the states which are marked in the ``[states]`` booleans need more frames, if there are any."""
    numbers = states.nonzero()[:, 0].tolist()
    if numbers:
        warnings.warn(
            f"the data seems to stay in state {', '.join(map(str, numbers))} for more than longest={longest} frames, "
            "which distorts the fit. Raise longest, or let the state follow itself",
            stacklevel=4,
        )
