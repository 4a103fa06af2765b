"""The loop of re-estimation, which serves every model."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.monitor import ConvergenceMonitor

Counts = TypeVar("Counts")


@torch.no_grad()
def alternate(
    model: nn.Module,
    count: Callable[[], tuple[Tensor, Counts]],
    update: Callable[[Counts], None],
    monitor: ConvergenceMonitor | None,
) -> tuple[ConvergenceMonitor, Counts | None]:
    """``count``, which also gives the objective, and ``update``, in turns. Returns the monitor and the last counts."""
    monitor, counts = monitor or ConvergenceMonitor(), None
    monitor.history = []
    frozen = [(parameter, parameter.clone()) for parameter in model.parameters() if not parameter.requires_grad]
    if len(frozen) == len(list(model.parameters())):
        warnings.warn("fit changes nothing: every parameter has requires_grad=False", stacklevel=4)
    while not monitor.done:
        objective, counts = count()
        monitor.record(float(objective))
        update(counts)
        for parameter, values in frozen:  # a user's own distribution need not look
            parameter.copy_(values)
    return monitor, counts


def total_score(scores: Tensor, longest: int) -> Tensor:
    """The sum of ``[batch]`` scores, if every sequence has a path."""
    if (scores == IMPOSSIBLE).any():
        raise ValueError(
            f"the model has no path for sequence {int(scores.argmin())}: it is empty, holds something that the model "
            f"forbids, or needs a state to last more than longest={longest} frames"
        )
    return scores.sum()
