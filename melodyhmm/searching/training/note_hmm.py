"""Train note HMMs on transcribed recordings: Viterbi initialisation, Baum-Welch, and embedded re-estimation.

A *unit* is the three-state HMM of one pitch or of a rest, and the *bank* holds them all. A *phrase* is a run of notes
and rests that follow one another in a recording. *Embedded* training joins a phrase's units into one HMM, so that the
transcription's times need not be exact.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.errors import FileError, require_number
from melodyhmm.io.files import PathLike
from melodyhmm.io.typed import name_pitch
from melodyhmm.runtime.devices import patiently
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank, at_state
from melodyhmm.searching.models.note_hmm.model import NoteHMM
from melodyhmm.searching.training.transcribed import Phrase, read_phrases
from melodyhmm.semimarkov import ConvergenceMonitor, GaussianEmissions, SemiMarkovModel, TabularDurations, functional
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Report, Trainer

# A unit that is trained alone sees so many frames of each of its examples.
_LONGEST_EXAMPLE = 64
# A unit with fewer examples is not trained.
_FEWEST_EXAMPLES = 3
# The probability of a self-transition stays within these bounds, so that no length of a note becomes impossible.
_STAY_BOUNDS = (0.02, 0.98)
_OBJECTIVE = "log likelihood a frame"
logger = logging.getLogger(__name__)


@dataclass
class TrainedNotes:
    """The result of training: the bank of note HMMs."""

    bank: NoteBank
    report: Report

    def save(self, path: PathLike) -> None:
        """Write the file that ``model.weights`` takes."""
        self.bank.save(path)


@dataclass(kw_only=True)
class NoteHMMTrainer(Trainer):
    """The trainer of a ``NoteHMM``'s notes. Those that the recordings seldom play stay as they were.

    Each recording needs a MIDI file or an Audacity label file of the same name beside it.

    Args:
        model: the model whose bank is trained, in place.
        viterbi_iterations: the length of the first stage, which trains each unit alone on its examples' best paths.
        baum_welch_iterations: the length of the second, which trains each unit alone on all paths.
        embedded_iterations: the length of the last, which trains all units together on whole phrases, in which the
            notes' edges may move.
    """

    model: NoteHMM
    viterbi_iterations: int = 5
    baum_welch_iterations: int = 4
    embedded_iterations: int = 2

    def __post_init__(self) -> None:
        for name in ("viterbi_iterations", "baum_welch_iterations", "embedded_iterations"):
            require_number(f"trainer.{name}", getattr(self, name), 0, 1000, whole=True)

    def train(self, examples: Path, workspace: Workspace) -> TrainedNotes:
        """Train on the transcribed recordings in the folder ``examples``."""
        return patiently(partial(self._train, examples), workspace.device, workspace)

    def _train(self, examples: Path, device: torch.device, workspace: Workspace) -> TrainedNotes:
        """Run the three stages of training on ``device``, and report the objective of each iteration."""
        bank = self.model.bank
        bank.emissions.to(device)
        phrases = read_phrases(examples, bank, replace(workspace, device=device))
        examples_of_unit = _examples_by_unit(phrases)
        trained = list(examples_of_unit)
        if all(unit == bank.rest for unit in trained):
            raise FileError(examples, f"no note is played {_FEWEST_EXAMPLES} times or more")

        viterbi_histories = []
        baum_welch_histories = []
        frame_count = 0
        for unit, own_examples in examples_of_unit.items():
            by_viterbi, by_baum_welch = self._train_alone(bank, unit, own_examples)
            viterbi_histories.append(by_viterbi)
            baum_welch_histories.append(by_baum_welch)
            frame_count += sum(map(len, own_examples))
        embedded_history = [_embedded_step(bank, phrases, trained) for _ in range(self.embedded_iterations)]

        curves = {
            "Viterbi": (np.sum(viterbi_histories, 0) / frame_count).tolist(),
            "Baum-Welch": (np.sum(baum_welch_histories, 0) / frame_count).tolist(),
            "embedded": embedded_history,
        }
        for stage, values in curves.items():
            logger.info("%s: %s: %s", stage, _OBJECTIVE, " → ".join(f"{value:.2f}" for value in values))
        names = ["rest" if unit == bank.rest else name_pitch(bank.lowest + unit) for unit in trained]
        text = f"Trained {len(names)} models: {' '.join(names)}\n"
        return TrainedNotes(bank, Report(text, {"models": names}, curves, _OBJECTIVE))

    def _train_alone(self, bank: NoteBank, unit: int, examples: list[Tensor]) -> tuple[list[float], list[float]]:
        """Fit one unit of the bank, in place, to its own ``examples``, each of which is ``[frames, features]``.

        Returns:
            The objective of each iteration of Viterbi training, and that of each iteration of Baum-Welch. Both are log
            likelihoods, summed over the examples.
        """
        states = bank.states_of([unit])
        emissions = GaussianEmissions(bank.emissions.mean[states], bank.emissions.std[states], bank.features.min_std)
        _start_from_equal_parts(emissions, examples)
        stay_or_go_on = torch.eye(STATES) + torch.diag(torch.ones(STATES - 1), 1)
        one_frame = TabularDurations(torch.ones(STATES, 1))
        model = SemiMarkovModel([1, 0, 0], stay_or_go_on, one_frame, emissions, final=[0, 0, 1])
        model = model.to(examples[0].device)

        by_viterbi = _fit(model, examples, "viterbi", self.viterbi_iterations)
        by_baum_welch = _fit(model, examples, "em", self.baum_welch_iterations)

        with torch.no_grad():
            bank.emissions.mean[states] = emissions.mean
            bank.emissions.log_std[states] = emissions.log_std
        frames_in_state = model.posteriors(examples).sum((0, 1)).cpu()
        bank.stay[states] = _stay_probabilities(len(examples), frames_in_state)
        return by_viterbi, by_baum_welch


def _examples_by_unit(phrases: list[Phrase]) -> dict[int, list[Tensor]]:
    """Group the phrases' notes and rests by unit, from the lowest, and drop the units with too few examples.

    Each example is ``[frames, features]``, cut to at most ``_LONGEST_EXAMPLE`` frames.
    """
    examples = defaultdict(list)
    for phrase in phrases:
        for unit, frames in phrase:
            examples[unit].append(frames[:_LONGEST_EXAMPLE])
    return {unit: examples[unit] for unit in sorted(examples) if len(examples[unit]) >= _FEWEST_EXAMPLES}


def _start_from_equal_parts(emissions: GaussianEmissions, examples: list[Tensor]) -> None:
    """Initialise a unit's Gaussians: cut each example into ``STATES`` equal parts, and fit a state to each part."""
    frames = torch.cat(examples)
    states = torch.cat([torch.arange(len(example)) * STATES // len(example) for example in examples])
    emissions.update(frames, F.one_hot(states.to(frames.device), STATES).float())


def _fit(model: SemiMarkovModel, examples: list[Tensor], method: str, iterations: int) -> list[float]:
    """Train ``model`` for exactly ``iterations`` by ``method``, and return the objective of each iteration.

    It never stops early, puts no floor under probabilities, and treats no frame as an outlier.
    """
    monitor = ConvergenceMonitor(iterations, tolerance=-np.inf)
    return model.fit(examples, method=method, monitor=monitor, min_probability=0, outliers=None).history


def _embedded_step(bank: NoteBank, phrases: list[Phrase], trained: list[int]) -> float:
    """Do one iteration of Baum-Welch over whole phrases, and return the mean log likelihood of a frame before it.

    All the copies of a unit share their statistics. Only the ``trained`` units of the bank change.
    """
    state_count = len(bank.stay)
    log_likelihood = 0.0
    observations = []
    posteriors = []
    visits = torch.zeros(state_count)
    for phrase in phrases:
        units = [played.unit for played in phrase]
        frames = torch.cat([played.frames for played in phrase])
        own_log_likelihood, own_posteriors = _phrase_posteriors(bank, units, frames)
        log_likelihood += own_log_likelihood
        observations.append(frames)
        posteriors.append(own_posteriors)
        visits += bank.states_of(units).bincount(minlength=state_count)

    is_trained = torch.isin(torch.arange(state_count), bank.states_of(trained))
    weights = torch.cat(posteriors) * is_trained.to(posteriors[0].device)
    bank.emissions.update(torch.cat(observations), weights)
    new_stay = _stay_probabilities(visits, weights.sum(0).cpu())
    bank.stay = torch.where(is_trained, new_stay, bank.stay)
    return log_likelihood / len(weights)


@torch.no_grad()
def _phrase_posteriors(bank: NoteBank, units: list[int], frames: Tensor) -> tuple[float, Tensor]:
    """Run forward-backward on the HMM that goes through ``units`` in order.

    Returns:
        The log likelihood of the ``frames``, and the ``[frames, states]`` posteriors of the bank's states.
    """
    device = frames.device
    states = bank.states_of(units)
    positions = torch.arange(len(units))
    to_next_unit = (positions[:, None] + 1 == positions).float().log()
    at_first_unit = (positions == 0).float().log()
    at_last_unit = at_first_unit.flip(0)

    counts = functional.expected_counts(
        bank.emissions(frames)[None, :, states].double(),
        bank.transitions(units, to_next_unit).to(device),
        frames.new_zeros(len(states), 1),  # every segment is one frame
        initial=at_state(at_first_unit, 0).to(device),
        final=at_state(at_last_unit, STATES - 1).to(device),
    )
    posteriors = frames.new_zeros(len(frames), len(bank.stay))
    posteriors.index_add_(1, states.to(device), counts.frames[0].float())
    return float(counts.log_partition), posteriors


def _stay_probabilities(visits: Tensor | int, frames: Tensor) -> Tensor:
    """Estimate each state's probability of a self-transition, from its number of visits and of frames in all.

    Each visit leaves the state once, and stays in each of its other frames, which gives ``1 - visits / frames``.
    """
    return (1 - visits / frames).clamp(*_STAY_BOUNDS)
