"""The settings of a class's re-estimation, and the choice of prototypes among its clips."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.pattern import Priors
from melodyhmm.errors import require_number
from melodyhmm.melody import Melody

_WORTH_A_PROTOTYPE = 0.02  # the least gain for each clip, as a share of the spread of the scores


@dataclass(frozen=True)
class Fitting:
    """The settings of the Viterbi re-estimation of a class's VDHMM.

    Each prior is a number of clips: the first model counts as if it had been counted from so many.

    Attributes:
        iterations: The most rounds of aligning the clips and counting.
        tolerance: The gain, in nats for each clip, under which the rounds stop.
        prototypes: The most clips whose notes make up the first model.
        candidates: The number of clips that are tried as a prototype.
        transition_prior: With 0, a transition that no clip takes is impossible.
        emission_prior: ``None`` keeps the emissions fixed, as the paper does.
        duration_prior: With 0, the durations are those of the clips alone.
        fix_transitions: Whether to keep the first model's transitions.
    """

    iterations: int = 40
    tolerance: float = 0.01
    prototypes: int = 1
    candidates: int = 12
    transition_prior: float = 0.0
    emission_prior: float | None = None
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
    """Choose greedily the candidates that together explain the clips best, where each clip counts its best one.

    Args:
        candidates: The melodies to choose from.
        scores: ``[candidates, clips]`` log probabilities, with minus infinity where there is no path.
        most: The most to choose. Fewer are chosen if one more would gain little.
    """
    finite = scores[np.isfinite(scores)]
    if not len(finite):
        return [candidates[0]]
    no_path_score = finite.min() - np.ptp(finite) - 1  # worse than any path
    scores = np.maximum(scores, no_path_score)

    chosen: list[int] = []
    best_scores = np.full(scores.shape[1], scores.min())
    while len(chosen) < min(most, len(candidates)):
        gains = (np.maximum(scores, best_scores) - best_scores).mean(1)
        if chosen and gains.max() <= _WORTH_A_PROTOTYPE * finite.std():
            break
        winner = int(gains.argmax())
        chosen.append(winner)
        best_scores = np.maximum(best_scores, scores[winner])
    return [candidates[number] for number in chosen]
