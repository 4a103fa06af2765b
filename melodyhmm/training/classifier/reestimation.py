"""Fitting a class's VDHMM: choosing prototypes among its clips, then Viterbi re-estimation (the paper's section 4)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.melody import Melody
from melodyhmm.models.vdhmm.pattern import FILLER, S_STATE, Z_STATE, Alignment, ClipBatch, PatternModel
from melodyhmm.semimarkov import ConvergenceMonitor
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, reestimate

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

    def __post_init__(self) -> None:
        for name in ("iterations", "prototypes", "candidates"):
            require_number(f"trainer.fitting.{name}", getattr(self, name), 1, 10_000, whole=True)
        for name in ("tolerance", "transition_prior", "emission_prior", "duration_prior"):
            require_number(f"trainer.fitting.{name}", getattr(self, name) or 0, 0, 1e6)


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


class Reestimator:
    """Raises the clips' best-path log probability plus the log prior. Neither step can lower that objective."""

    def __init__(self, model: PatternModel, clips: ClipBatch, fitting: Fitting) -> None:
        self.model, self.clips, self.fitting = model, clips, fitting
        self.initial_prior = fitting.transition_prior * model.initial.exp()
        self.transition_prior = fitting.transition_prior * model.transitions.exp()
        self.learns_emissions = (model.kinds == S_STATE)[:, None] & (fitting.emission_prior is not None)
        self.emission_prior = (fitting.emission_prior or 0) * model.emissions.exp() * self.learns_emissions
        self.duration_prior = fitting.duration_prior * model.durations().exp() * (model.kinds != FILLER)[:, None]

    def run(self, monitor: ConvergenceMonitor) -> int:
        """Fit the model in place, and return how many clips have no path through it."""
        while True:
            paths = [path for path in self.model.align(self.clips) if path.score > IMPOSSIBLE]
            monitor.record(sum(path.score for path in paths) + self._log_prior())
            if paths:
                visited = self._tensor([np.unique(path.states) for path in paths])
                self.model.visits.copy_(visited.bincount(minlength=len(self.model.kinds)))
            if monitor.done or not paths:
                return len(self.clips.levels) - len(paths)
            self._update(paths)

    def _log_prior(self) -> float:
        model = self.model
        durations = model.durations.log_density(model.durations.frames)
        tables = (model.initial, model.transitions, model.emissions, durations)
        priors = (self.initial_prior, self.transition_prior, self.emission_prior, self.duration_prior)
        terms = (torch.where(prior > 0, prior * table, 0) for prior, table in zip(priors, tables, strict=True))
        return sum(float(term.sum()) for term in terms)

    def _tensor(self, pieces: Sequence[NDArray]) -> Tensor:
        return torch.as_tensor(np.concatenate(pieces), device=self.model.kinds.device)

    def _update(self, paths: list[Alignment]) -> None:
        model, count = self.model, len(self.model.kinds)
        states = self._tensor([path.states for path in paths])
        following = self._tensor([np.r_[path.states[1:], count] for path in paths])
        ones = torch.ones(len(states), device=states.device)
        firsts = self._tensor([path.states[:1] for path in paths])
        model.initial.copy_(reestimate(model.initial, self.initial_prior + firsts.bincount(minlength=count)))
        moves = self.transition_prior.index_put((states, following), ones, accumulate=True)
        model.transitions.copy_(reestimate(model.transitions, moves))

        widest = model.emissions.shape[1] // 2
        symbols = self._tensor([path.totals for path in paths]).clamp(-widest, widest) + widest
        emitted = self.emission_prior.index_put((states, symbols), ones, accumulate=True)
        model.emissions.copy_(reestimate(model.emissions, emitted * self.learns_emissions))

        tempos = self._tensor([np.full(len(path.states), path.tempo) for path in paths])
        stretches = torch.where(model.kinds[states] == Z_STATE, tempos, 1)
        lengths = self._tensor([path.lengths for path in paths]) / stretches
        spent = (torch.arange(count, device=states.device)[:, None] == states) & (model.kinds != FILLER)[:, None]
        model.durations.estimate(
            torch.cat((lengths.float(), model.durations.frames)), torch.cat((spent, self.duration_prior), 1)
        )
