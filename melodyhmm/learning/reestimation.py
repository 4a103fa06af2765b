"""The settings of a class's re-estimation, and the choice of prototypes among its clips."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.pattern import Priors
from melodyhmm.errors import require_number
from melodyhmm.melody import Melody

_WORTH_A_PROTOTYPE = 0.02  # of the spread of the scores, for each clip


@dataclass(frozen=True)
class Fitting:
    """A prior is worth that many clips of the first model. With none, an unseen transition is impossible."""

    iterations: int = 40
    tolerance: float = 0.01  # nats for each clip
    prototypes: int = 1
    candidates: int = 12  # clips that are tried as a prototype
    transition_prior: float = 0.0
    emission_prior: float | None = None  # None keeps B fixed, as the paper does
    duration_prior: float = 0.0
    fix_transitions: bool = False

    def __post_init__(self) -> None:
        for name in ("iterations", "prototypes", "candidates"):
            require_number(f"trainer.fitting.{name}", getattr(self, name), 1, 10_000, whole=True)
        for name in ("tolerance", "transition_prior", "emission_prior", "duration_prior"):
            require_number(f"trainer.fitting.{name}", getattr(self, name) or 0, 0, 1e6)

    @property
    def priors(self) -> Priors:
        return Priors(self.transition_prior, self.emission_prior, self.duration_prior)


def choose_prototypes(candidates: Sequence[Melody], scores: NDArray, most: int) -> list[Melody]:
    """Greedily, the candidates that together explain the clips best. ``scores`` is ``[candidates, clips]``."""
    finite = scores[np.isfinite(scores)]
    if not len(finite):
        return [candidates[0]]
    scores = np.maximum(scores, finite.min() - np.ptp(finite) - 1)  # having no path is worse than any path
    chosen, best = list[int](), np.full(scores.shape[1], scores.min())
    while len(chosen) < min(most, len(candidates)):
        gains = (np.maximum(scores, best) - best).mean(1)
        if chosen and gains.max() <= _WORTH_A_PROTOTYPE * finite.std():
            break
        chosen.append(int(gains.argmax()))
        best = np.maximum(best, scores[chosen[-1]])
    return [candidates[index] for index in chosen]
