"""A semi-Markov model made of an initial, a transition, a duration and an emission part."""

import copy
from typing import Self

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.semimarkov import overlong
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.counting import NegativeBinomialDurations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.emissions.base import Emissions, own_floats
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.fitting import alternate, total_score
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.observations import Lengths, Observations, PaddedBatch, as_batch, as_sequences
from melodyhmm.semimarkov.outliers import REACH, without_outliers
from melodyhmm.semimarkov.parameters import LogTables, Values, floored
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.trellis import Segmentation
from melodyhmm.semimarkov.sampling import sample_states
from melodyhmm.semimarkov.starting import from_runs, guess_emissions

_GUESSES = 8
_ITERATIONS_FOR_A_GUESS = 20
_TRIAL_ITERATIONS = 3
_CLEARLY_BETTER = 3.0  # nats
_MIN_INITIAL, _MIN_PROBABILITY = 1e-4, 1e-6
_STAYING = 0.8  # a guess's probability that a state lasts one more frame


class SemiMarkovModel(StateChain):
    """A hidden Markov model whose states last for explicit durations.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column. A zero forbids a transition, and stays zero
            in fitting. A row of zeros is a state with no way out.
        durations: how many frames each state lasts.
        emissions: what each state emits in a frame.
        final: ``[states]`` weights of the state in which a sequence ends; by default any state may.
        censored: whether a sequence may stop in the middle of a segment, as a recording of a process does.

    The methods take ``observations`` as a padded ``[batch, frames, ...]`` tensor with ``[batch]`` ``lengths``, or as a
    list of ``[frames, ...]`` tensors, or as one ``[frames, features]`` array. NaN marks a missing value. An empty
    sequence has no path.
    """

    def __init__(
        self,
        initial: Values,
        transitions: Values,
        durations: Durations,
        emissions: Emissions,
        final: Values | None = None,
        censored: bool = True,
    ) -> None:
        super().__init__(initial, transitions, durations, final)
        self.durations, self.emissions, self.censored = durations, emissions, censored

    @classmethod
    def from_data(
        cls,
        observations: Observations,
        states: int,
        lengths: Lengths = None,
        *,
        emissions: type[Emissions] = GaussianEmissions,
        durations: type[Durations] = NegativeBinomialDurations,
        longest: int | None = None,
        components: int = 2,
        seed: int = 0,
        outliers: float | None = REACH,
    ) -> Self:
        """A model to start ``fit`` from, with distributions of the given built-in classes, on the data's device.

        ``longest`` is by default three times the longest run that is found. With ``longest=1`` the model is an ordinary
        HMM. ``components`` is for a mixture. ``outliers`` is as in ``fit``.
        """
        for name, value in (
            ("states", states),
            ("components", components),
            ("longest", 1 if longest is None else longest),
        ):
            require_number(name, value, 1, 10**6, whole=True)
        batch = without_outliers(as_batch(observations, lengths), emissions, outliers)
        generator = torch.Generator().manual_seed(seed)
        if len(batch.frames) < states:
            raise ValueError(f"{states} states need at least as many observed frames, not {len(batch.frames)}")
        ones = torch.ones(states, dtype=own_floats(batch.frames))
        sticky = _STAYING * ones.diag() + (1 - _STAYING) / states

        def guess() -> tuple[float, Self]:
            distribution = guess_emissions(emissions, batch.frames, states, components, generator)
            model = cls(ones, sticky, TabularDurations(ones[:, None]), distribution).to(batch.frames.device)
            return model._fit(batch, "em", ConvergenceMonitor(_ITERATIONS_FOR_A_GUESS))[0].history[-1], model

        best: SemiMarkovModel = max((guess() for _ in range(_GUESSES)), key=lambda scored: scored[0])[1]
        if longest == 1:
            moves, lasting = 0.99 * best.transitions + 0.01 / states, best.durations
        else:
            moves, lasting = from_runs(best._trellis(batch)[0].decode(), states, durations, longest)
        return cls(ones, moves, lasting, best.emissions).to(batch.frames.device, ones.dtype)

    def forward(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """The same as ``log_likelihood``."""
        return self.log_likelihood(observations, lengths)

    def log_likelihood(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """The differentiable log probability of each sequence, ``[batch]``; ``-inf`` where there is no path."""
        trellis, dtype = self._trellis(self._batch(observations, lengths))
        return trellis.log_likelihood().to(dtype)

    @torch.no_grad()
    def decode(self, observations: Observations, lengths: Lengths = None) -> list[Segmentation]:
        """The most probable segmentation of each sequence."""
        return self._trellis(self._batch(observations, lengths))[0].decode()

    @torch.no_grad()
    def posteriors(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Each state's probability in each frame, ``[batch, frames, states]``; zero in padding and with no path."""
        trellis, dtype = self._trellis(self._batch(observations, lengths))
        return trellis.expected_counts()[1].emissions.to(dtype)

    @torch.no_grad()
    def fit(
        self,
        observations: Observations,
        lengths: Lengths = None,
        method: str = "em",
        monitor: ConvergenceMonitor | None = None,
        *,
        min_initial: float = _MIN_INITIAL,
        min_probability: float = _MIN_PROBABILITY,
        outliers: float | None = REACH,
    ) -> ConvergenceMonitor:
        """Re-estimate every part in place, from all paths (``"em"``) or from the best ones (``"viterbi"``).

        A parameter with ``requires_grad=False`` stays as it is. Returns the monitor, whose ``history`` holds the total
        log probability before each update.

        Args:
            min_initial: what was possible stays so: no first state's probability falls below this, over the states.
            min_probability: likewise for each row of transitions, of symbols and of tabular durations.
            outliers: Gaussians ignore a lone frame that is so many times the data's range beyond it. ``None`` is never.
        """
        if method not in ("em", "viterbi"):
            raise ValueError(f"method must be 'em' or 'viterbi', not {method!r}")
        require_number("min_initial", min_initial, 0, 1)
        require_number("min_probability", min_probability, 0, 1)
        batch = without_outliers(self._batch(observations, lengths), type(self.emissions), outliers)
        bounded = self.transitions.diagonal() == 0  # a state that the fit itself stops from repeating has no need to
        monitor, counts = self._fit(batch, method, monitor, min_initial, min_probability)
        if counts is not None and bounded.any():
            too_long = overlong.cut_short(self.durations, counts.durations)
            if monitor.converged or len(monitor.history) >= _TRIAL_ITERATIONS:
                too_long |= self._would_rather_stay(batch, bounded)
            overlong.warn_of(bounded & too_long, counts.durations.shape[1])
        return monitor

    @torch.no_grad()
    def sample(self, frames: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw ``[frames, ...]`` observations and their ``[frames]`` states; fewer if a state has no way out.

        The sequence ends as ``final`` and ``censored`` ask.
        """
        states = sample_states((*self._log_moves(), self.durations()), self.censored, frames, generator)
        return self.emissions.sample(states, generator), states

    def _batch(self, observations: Observations, lengths: Lengths) -> PaddedBatch:
        if features := getattr(self.emissions, "_features", None):
            observations, lengths = as_sequences(observations, lengths, features)
        return super()._batch(observations, lengths)

    def _frame_scores(self, batch: PaddedBatch) -> Tensor:
        """``[batch, frames, states]``. A missing frame says nothing, and so scores zero."""
        scores, states = self.emissions(batch.frames), len(self.log_final)
        if scores.shape != (len(batch.frames), states):
            raise ValueError(f"emissions must give [frames, {states}] scores, not {list(scores.shape)}")
        if scores.numel() and not scores.detach().max() < torch.inf:
            raise ValueError("the emissions gave NaN or +inf: a parameter is broken, or they take no missing features")
        return batch.spread(scores)

    def _trellis(self, batch: PaddedBatch) -> tuple[FrameTrellis, torch.dtype]:
        """It comes with the type in which to give results."""
        potentials = Potentials(*self._log_moves(), self.durations(), self._frame_scores(batch))
        if any(table.isnan().any() for table in potentials[:-1]):
            raise ValueError("a parameter of the model is NaN")
        return FrameTrellis(potentials, batch.lengths, self.censored), potentials.emissions.dtype

    def _fit(
        self,
        batch: PaddedBatch,
        method: str,
        monitor: ConvergenceMonitor | None,
        min_initial: float = _MIN_INITIAL,
        min_probability: float = _MIN_PROBABILITY,
    ) -> tuple[ConvergenceMonitor, Potentials | None]:
        def count() -> tuple[Tensor, Potentials]:
            trellis, dtype = self._trellis(batch)
            scores, counts = trellis.expected_counts() if method == "em" else trellis.best_path_counts()
            return total_score(scores, counts.durations.shape[1]), Potentials(*(table.to(dtype) for table in counts))

        def update(counts: Potentials) -> None:
            parts = (part for part in self.modules() if isinstance(part, LogTables))
            before = [(part, name, part._table(name)) for part in parts for name in part._table_names()]
            self._reestimate("initial_logits", counts.initial)
            self._reestimate("transition_logits", counts.transitions)
            self.durations.update(counts.durations)
            self.emissions.update(batch.frames, batch.gather(counts.emissions))
            for part, name, table in before:
                least = min_initial if name == "initial_logits" else min_probability
                part._set_table(name, floored(part._table(name), table, least))

        return alternate(self, count, update, monitor)

    def _would_rather_stay(self, batch: PaddedBatch, bounded: Tensor) -> Tensor:
        """The ``bounded`` states that would hold far longer runs, and fit clearly better, if they could repeat."""
        free, states = copy.deepcopy(self), len(bounded)
        free.transition_logits.requires_grad_()
        free._set_table("transition_logits", (self.transitions + bounded.diag()).log())
        long = overlong.with_long_runs(free._trellis(batch)[0].decode(), states, len(self.durations.frames))
        if not (long := long.to(bounded.device) & bounded).any():
            return long
        trials = (
            model._fit(batch, "em", ConvergenceMonitor(_TRIAL_ITERATIONS)) for model in (free, copy.deepcopy(self))
        )
        with_repeats, without = (monitor.history[-1] for monitor, _ in trials)
        return long & (with_repeats > without + _CLEARLY_BETTER)
