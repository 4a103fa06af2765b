"""The loop of re-estimation, which serves every model that is fitted by counting."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.monitor import ConvergenceMonitor

Statistics = TypeVar("Statistics")


@torch.no_grad()
def alternate(
    model: nn.Module,
    count: Callable[[], tuple[Tensor, Statistics]],
    update: Callable[[Statistics], None],
    monitor: ConvergenceMonitor | None,
) -> tuple[ConvergenceMonitor, Statistics | None]:
    """Fit a model by taking the E-step (``count``) and the M-step (``update``) in turns, until the monitor is done.

    Args:
        model: The module that is fitted. Its parameters with ``requires_grad=False`` keep their values.
        count: Returns the objective under the present parameters, and the statistics for ``update``.
        update: Re-estimates the parameters in place.
        monitor: Decides when to stop; by default a new ``ConvergenceMonitor``. Its history starts afresh.

    Returns:
        The monitor, and the last statistics, which are ``None`` if there was no iteration.
    """
    monitor = monitor or ConvergenceMonitor()
    monitor.history = []
    parameters = list(model.parameters())
    frozen = [(parameter, parameter.clone()) for parameter in parameters if not parameter.requires_grad]
    if len(frozen) == len(parameters):
        warnings.warn("fit changes nothing: every parameter has requires_grad=False", stacklevel=4)

    statistics = None
    while not monitor.done:
        objective, statistics = count()
        monitor.record(float(objective))
        update(statistics)
        # Restore the frozen parameters, since a user's own distribution need not look at requires_grad.
        for parameter, values in frozen:
            parameter.copy_(values)
    return monitor, statistics


def total_score(scores: Tensor, longest: int) -> Tensor:
    """Add up ``[batch]`` scores, or raise an error if a sequence has no path. ``longest`` is for its message."""
    if (scores == IMPOSSIBLE).any():
        raise ValueError(
            f"the model has no path for sequence {int(scores.argmin())}: it is empty, holds something that the model "
            f"forbids, or needs a state to last more than longest={longest} frames"
        )
    return scores.sum()
