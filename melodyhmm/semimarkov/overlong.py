"""Signs that the data stays in a state for longer than the model lets it.

A fit hides such a run: it breaks it up with visits to other states, and bends their distributions to suit.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.recursions.trellis import Segmentation

_FAR_LONGER = 1.25  # times `longest`


def with_long_runs(paths: Sequence[Segmentation], states: int, longest: int) -> Tensor:
    """Whether some path stays in each state for far more than ``longest`` frames, ``[states]``."""
    runs = [path.labels.unique_consecutive(return_counts=True) for path in paths]
    labels, lengths = (torch.cat(column) for column in zip(*runs, strict=True))
    return labels[lengths > _FAR_LONGER * longest].bincount(minlength=states) > 0


def cut_short(durations: Durations, counts: Tensor) -> Tensor:
    """Whether a state's fitted distribution still rises at ``longest``, ``[states]``. A table may do that by design."""
    longest = counts.shape[1]
    is_smooth = longest > 2 and not isinstance(durations, TabularDurations)
    return (durations().argmax(1) == longest - 1) & (counts[:, -1] >= 1) & is_smooth


def warn_of(states: Tensor, longest: int) -> None:
    """``states`` is ``[states]``, and true for those that need more frames."""
    if numbers := states.nonzero()[:, 0].tolist():
        warnings.warn(
            f"the data seems to stay in state {', '.join(map(str, numbers))} for more than longest={longest} frames, "
            "which distorts the fit. Raise longest, or let the state follow itself",
            stacklevel=4,
        )
