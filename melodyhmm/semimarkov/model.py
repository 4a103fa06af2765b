"""A semi-Markov model made of an initial, a transition, a duration and an emission part.

A *segment* is one visit to a state, and ``longest`` is the most frames that it can last. A *run* is a stretch of frames
in one state, which may hold several segments if that state can follow itself.
"""

import copy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from melodyhmm.errors import require_number
from melodyhmm.semimarkov import functional, overlong
from melodyhmm.semimarkov.base import StateChain
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.counting import NegativeBinomialDurations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.emissions.base import Emissions, own_floats
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.fitting import alternate, total_score
from melodyhmm.semimarkov.functional import PotentialCounts
from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.observations import Lengths, Observations, PaddedBatch, as_batch, as_sequences
from melodyhmm.semimarkov.outliers import REACH, without_outliers
from melodyhmm.semimarkov.parameters import LogTables, Values, floored
from melodyhmm.semimarkov.recursions.trellis import Segmentation
from melodyhmm.semimarkov.sampling import sample_states
from melodyhmm.semimarkov.starting import from_runs, guess_emissions

# How `from_data` finds a start.
_GUESSES = 8  # the number of ordinary HMMs that are fitted; the best is kept
_ITERATIONS_FOR_A_GUESS = 20
_STAYING = 0.8  # the share of a guess's transitions that goes to staying; the rest is spread over all states
_EVEN_SHARE = 0.01  # the share of an ordinary HMM's transitions that is spread evenly, so that `fit` can learn any

# The default floors of `fit`, which stop a probability that was above zero from falling to zero.
_MIN_INITIAL = 1e-4
_MIN_PROBABILITY = 1e-6

# How `fit` tests whether a state needs more than `longest` frames.
_TRIAL_ITERATIONS = 3  # iterations of EM, once with and once without letting the state follow itself
_CLEARLY_BETTER = 3.0  # the gain in total log probability, in nats, that shows the need


class SemiMarkovModel(StateChain):
    """A hidden Markov model whose states last for explicit durations.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column. A zero forbids a transition, and stays zero
            in fitting. A row of zeros is a state with no way out.
        durations: How many frames each state lasts.
        emissions: What each state emits in a frame.
        final: ``[states]`` weights of the state in which a sequence ends; by default any state may.
        censored: Whether a sequence may stop in the middle of a segment, as a recording of a process does.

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
        self.durations = durations
        self.emissions = emissions
        self.censored = censored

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
        """Build a model to start ``fit`` from, on the data's device.

        Several ordinary HMMs are fitted from random starts. The best gives the emissions. The transitions and the
        durations are counted in its Viterbi paths, where each run of frames in one state is taken as a segment.

        Args:
            observations: The sequences, as the other methods take them.
            states: The number of states.
            lengths: The frames in each sequence of a padded batch.
            emissions: The built-in class of the emissions.
            durations: The built-in class of the durations.
            longest: The most frames that a state can last; by default three times the longest run that is found. That
                default is capped at 2000 frames, or at the longest run if that is more. With ``longest=1`` the model
                is the ordinary HMM.
            components: The Gaussians in each state of a mixture.
            seed: Decides the random starts.
            outliers: As in ``fit``.
        """
        require_number("states", states, 1, 10**6, whole=True)
        require_number("components", components, 1, 10**6, whole=True)
        if longest is not None:
            require_number("longest", longest, 1, 10**6, whole=True)
        batch = without_outliers(as_batch(observations, lengths), emissions, outliers)
        if len(batch.frames) < states:
            raise ValueError(f"{states} states need at least as many observed frames, not {len(batch.frames)}")

        best = cls._best_ordinary_hmm(batch, states, emissions, components, seed)
        if longest == 1:
            transitions = (1 - _EVEN_SHARE) * best.transitions + _EVEN_SHARE / states
            first_durations = best.durations
        else:
            transitions, first_durations = from_runs(best._decode(batch), states, durations, longest)
        initial = torch.ones(states, dtype=own_floats(batch.frames))
        return cls(initial, transitions, first_durations, best.emissions).to(batch.frames.device, initial.dtype)

    def forward(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Return ``log_likelihood``."""
        return self.log_likelihood(observations, lengths)

    def log_likelihood(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Return the differentiable log probability of each sequence, ``[batch]``; ``-inf`` where there is no path."""
        batch = self._batch(observations, lengths)
        frames = self._frame_scores(batch)
        return functional.log_partition(frames, **self._potentials(batch)).to(frames.dtype)

    def decode(self, observations: Observations, lengths: Lengths = None) -> list[Segmentation]:
        """Find the most probable segmentation of each sequence."""
        return self._decode(self._batch(observations, lengths))

    @torch.no_grad()
    def posteriors(self, observations: Observations, lengths: Lengths = None) -> Tensor:
        """Return each state's probability in each frame, ``[batch, frames, states]``.

        It is zero in padding, and in a sequence that has no path.
        """
        batch = self._batch(observations, lengths)
        frames = self._frame_scores(batch)
        return functional.marginals(frames, **self._potentials(batch)).to(frames.dtype)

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
        log probability before each update. Warns if the data seems to stay in a state for more than ``longest`` frames.

        Args:
            observations: The sequences, in any of the forms that the class describes.
            lengths: The frames in each sequence of a padded batch.
            method: ``"em"`` or ``"viterbi"``.
            monitor: Decides when to stop; by default a new ``ConvergenceMonitor``.
            min_initial: No first state's probability falls below this, divided by the number of states. So what was
                possible stays possible.
            min_probability: The same floor for each row of transitions, of symbols and of tabular durations.
            outliers: With Gaussian emissions, a lone frame is left out if it lies outside the range of the middle 99%
                of the frames by more than this many times that range's width. ``None`` keeps every frame.
        """
        if method not in ("em", "viterbi"):
            raise ValueError(f"method must be 'em' or 'viterbi', not {method!r}")
        require_number("min_initial", min_initial, 0, 1)
        require_number("min_probability", min_probability, 0, 1)
        batch = without_outliers(self._batch(observations, lengths), type(self.emissions), outliers)
        # A state is bounded by `longest` if it cannot follow itself. This is read before the fit, because a state that
        # the fit itself stops from repeating has no need to repeat.
        bounded = self.transitions.diagonal() == 0
        monitor, counts = self._fit(batch, method, monitor, min_initial, min_probability)
        if counts is not None and bounded.any():
            too_long = overlong.cut_short(self.durations, counts.durations)
            if monitor.converged or len(monitor.history) >= _TRIAL_ITERATIONS:
                too_long |= self._would_rather_stay(batch, bounded)
            overlong.warn_of(bounded & too_long, counts.durations.shape[1])
        return monitor

    @torch.no_grad()
    def sample(self, frames: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw one sequence, and return its ``[frames, ...]`` observations and their ``[frames]`` states.

        The sequence ends as ``final`` and ``censored`` ask. It is shorter if it reaches a state with no way out.
        """
        tables = (*self._log_moves(), self.durations())
        states = sample_states(tables, self.censored, frames, generator)
        return self.emissions.sample(states, generator), states

    def _batch(self, observations: Observations, lengths: Lengths) -> PaddedBatch:
        """Gather a user's sequences into a batch. A ``[frames, features]`` array needs emissions of a known size."""
        features = getattr(self.emissions, "_features", None)
        if features:
            observations, lengths = as_sequences(observations, lengths, features)
        return super()._batch(observations, lengths)

    def _frame_scores(self, batch: PaddedBatch) -> Tensor:
        """Score each frame in each state, ``[batch, frames, states]``. A missing frame says nothing: it scores 0."""
        states = len(self.log_final)
        scores = self.emissions(batch.frames)
        if scores.shape != (len(batch.frames), states):
            raise ValueError(f"emissions must give [frames, {states}] scores, not {list(scores.shape)}")
        if scores.numel() and not scores.detach().max() < torch.inf:
            raise ValueError("the emissions gave NaN or +inf: a parameter is broken, or they take no missing features")
        return batch.spread(scores)

    def _potentials(self, batch: PaddedBatch) -> dict[str, Any]:
        """Return the keywords that the functions in ``functional`` need beside the frames' scores."""
        initial, transitions, final = self._log_moves()
        tables = {"initial": initial, "transitions": transitions, "final": final, "durations": self.durations()}
        if any(table.isnan().any() for table in tables.values()):
            raise ValueError("a parameter of the model is NaN")
        # Where there is no padding, leaving out the lengths saves a pass over the frames.
        is_unpadded = len(batch.frames) == batch.observed.numel()
        return {**tables, "lengths": None if is_unpadded else batch.lengths, "censored": self.censored}

    @torch.no_grad()
    def _decode(self, batch: PaddedBatch) -> list[Segmentation]:
        return functional.viterbi(self._frame_scores(batch), **self._potentials(batch))

    def _fit(
        self,
        batch: PaddedBatch,
        method: str,
        monitor: ConvergenceMonitor | None,
        min_initial: float = _MIN_INITIAL,
        min_probability: float = _MIN_PROBABILITY,
    ) -> tuple[ConvergenceMonitor, PotentialCounts | None]:
        """Run the iterations of ``fit``, with its arguments but without its checks and its test of ``longest``.

        Returns:
            The monitor, and the counts of the last E-step, which are ``None`` if there was no iteration.
        """
        count = partial(self._count, batch, method)
        update = partial(self._update, batch, min_initial, min_probability)
        return alternate(self, count, update, monitor)

    def _count(self, batch: PaddedBatch, method: str) -> tuple[Tensor, PotentialCounts]:
        """Do the E-step: return the total log probability, and the counts in the type of the emissions' scores."""
        frames = self._frame_scores(batch)
        count = functional.expected_counts if method == "em" else functional.viterbi_counts
        # The monitor compares totals that differ in their last digits, so those stay in the recursion's precision.
        counts = count(widened(frames), **self._potentials(batch))
        total = total_score(counts.log_partition, longest=counts.durations.shape[1])
        return total, PotentialCounts(*(table.to(frames.dtype) for table in counts))

    def _update(self, batch: PaddedBatch, min_initial: float, min_probability: float, counts: PotentialCounts) -> None:
        """Do the M-step: re-estimate each part from its counts, and raise the probabilities to their floors."""
        parts = [part for part in self.modules() if isinstance(part, LogTables)]
        before = [(part, name, part._table(name)) for part in parts for name in part._table_names()]

        self._reestimate("initial_logits", counts.initial)
        self._reestimate("transition_logits", counts.transitions)
        self.durations.update(counts.durations)
        self.emissions.update(batch.frames, batch.gather(counts.frames))

        for part, name, old_table in before:
            least = min_initial if name == "initial_logits" else min_probability
            part._set_table(name, floored(part._table(name), old_table, least))

    def _score_after_fitting(self, batch: PaddedBatch, iterations: int) -> float:
        """Fit in place by up to so many iterations of EM, and return the last total log probability."""
        monitor, _ = self._fit(batch, "em", ConvergenceMonitor(iterations))
        return monitor.history[-1]

    @classmethod
    def _best_ordinary_hmm(
        cls, batch: PaddedBatch, states: int, emissions: type[Emissions], components: int, seed: int
    ) -> Self:
        """Fit ordinary HMMs from random starts, and return the one that explains the data best.

        An ordinary HMM is a model whose segments all last one frame. The arguments are those of ``from_data``.
        """
        generator = torch.Generator().manual_seed(seed)
        ones = torch.ones(states, dtype=own_floats(batch.frames))
        sticky = _STAYING * ones.diag() + (1 - _STAYING) / states
        guesses = []
        scores = []
        for _ in range(_GUESSES):
            distribution = guess_emissions(emissions, batch.frames, states, components, generator)
            one_frame = TabularDurations(ones[:, None])
            guess = cls(ones, sticky, one_frame, distribution).to(batch.frames.device)
            scores.append(guess._score_after_fitting(batch, _ITERATIONS_FOR_A_GUESS))
            guesses.append(guess)
        return guesses[scores.index(max(scores))]

    def _would_rather_stay(self, batch: PaddedBatch, bounded: Tensor) -> Tensor:
        """Find the states that need more than ``longest`` frames, by trying a copy of the model in which they repeat.

        A state is suspect if the copy's best paths stay in it for far more than ``longest`` frames. The suspects are
        marked only if, after a short fit of each, the copy explains the data clearly better than the model does.

        Args:
            batch: The data of the fit.
            bounded: ``[states]`` booleans, true for the states that cannot follow themselves. Only those are tried.

        Returns:
            ``[states]`` booleans.
        """
        repeating = copy.deepcopy(self)
        repeating.transition_logits.requires_grad_()
        repeating._set_table("transition_logits", (self.transitions + bounded.diag()).log())
        has_long_runs = overlong.with_long_runs(repeating._decode(batch), len(bounded), len(self.durations.frames))
        suspects = has_long_runs.to(bounded.device) & bounded
        if not suspects.any():
            return suspects
        with_repeats = repeating._score_after_fitting(batch, _TRIAL_ITERATIONS)
        without_repeats = copy.deepcopy(self)._score_after_fitting(batch, _TRIAL_ITERATIONS)
        return suspects & (with_repeats > without_repeats + _CLEARLY_BETTER)
