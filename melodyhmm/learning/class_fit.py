"""Fitting a class's variable-duration HMM (VDHMM) to its clips.

The first model is built from *prototypes*, which are melodies that the user wrote or that some of the clips play.
Viterbi re-estimation then fits it to all the clips.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.align.vdhmm.prototypes import first_tables
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import InputError
from melodyhmm.features.quantiser import Quantiser, tuning
from melodyhmm.learning.reestimation import Fitting, choose_prototypes
from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note
from melodyhmm.semimarkov import ConvergenceMonitor
from melodyhmm.semimarkov.lattices import Lattice

_PROTOTYPE_HYSTERESIS = 0.03  # seconds times semitones; a smaller waver makes no new note of a prototype
_SHORTEST_NOTE_SECONDS = 0.05  # a shorter level is the way from one note to the next
_LONGEST_HEARD_SECONDS = LONGEST_NOTE_SECONDS / 10  # this leaves a note room to be stretched
_MOST_PROTOTYPE_NOTES = 100  # this bounds the number of states


class FittedClass(NamedTuple):
    """A class's model, and how its fitting went.

    Attributes:
        model: The fitted VDHMM, on the CPU.
        history: The objective after each iteration, in nats for each clip that was used.
        without_path: The number of clips that the model has no path through, and that were not used.
    """

    model: PatternModel
    history: list[float]
    without_path: int


@dataclass(frozen=True)
class ClassFitter:
    """Fits the VDHMM of one class at a time.

    Attributes:
        settings: The form of the model.
        fitting: The settings of re-estimation.
        frontend: Quantises pitches into the model's symbols.
        step: The seconds from one frame of a pitch curve to the next.
        seed: Chooses the clips that are tried as prototypes.
        device: Where the model is fitted.
    """

    settings: PatternSettings
    fitting: Fitting
    frontend: Quantiser
    step: float
    seed: int
    device: torch.device

    def fit(self, label: str, pitches: Sequence[NDArray], prototype: Melody | None = None) -> FittedClass:
        """Fit the model of a class.

        Args:
            label: The name of the class.
            pitches: Each clip's ``[frames]`` MIDI numbers, with NaN where there is none. Each must have some pitch.
            prototype: The class's notes. Without it, some of the clips serve as prototypes.
        """
        clips = clip_lattice(pitches, self.settings, self.frontend, self.step)
        prototypes = [self._at_pace_of(prototype, clips)] if prototype else self._prototypes(label, pitches, clips)
        model = self._first_model(prototypes)
        monitor = ConvergenceMonitor(self.fitting.iterations, self.fitting.tolerance * len(pitches))
        without_path = model.learn(clips, self.fitting.priors, monitor, self.fitting.fix_transitions)
        clips_used = max(1, len(pitches) - without_path)
        history = [objective / clips_used for objective in monitor.history]
        return FittedClass(model.cpu(), history, without_path)

    def _first_model(self, prototypes: Sequence[Melody]) -> PatternModel:
        tables = first_tables(prototypes, self.settings, self.frontend, self.step)
        return PatternModel(tables, self.settings, self.step).to(self.device)

    def _prototypes(self, label: str, pitches: Sequence[NDArray], clips: Lattice) -> list[Melody]:
        """Transcribe some of the clips, and choose those whose notes explain all the clips best."""
        order = np.random.default_rng(self.seed).permutation(len(pitches))
        transcriptions = [self._transcribe(label, pitches[number]) for number in order]
        melodies = [melody for melody in transcriptions if melody is not None]
        candidates = melodies[: self.fitting.candidates]
        if 2 * len(melodies) < len(pitches):  # most of the clips have a single note
            candidates.append(_held_note(label, pitches[0]))
        candidates = [self._at_pace_of(melody, clips) for melody in candidates]
        scores = [self._first_model([melody]).align(clips).scores.tolist() for melody in candidates]
        return choose_prototypes(candidates, np.array(scores), self.fitting.prototypes)

    def _transcribe(self, label: str, pitch: NDArray) -> Melody | None:
        """Write a clip's pitch curve as notes on the front end's levels, or return ``None`` if it has under two."""
        voiced = np.flatnonzero(~np.isnan(pitch))
        trimmed = pitch[voiced[0] : voiced[-1] + 1]
        hysteresis = max(self.settings.hysteresis, _PROTOTYPE_HYSTERESIS) / self.step
        levels = self.frontend.levels(trimmed, retune=True, hysteresis=hysteresis)

        # A brief level joins the note before it, which may then run on into another at its own level.
        starts = _run_starts(levels)
        seconds = np.diff(starts, append=len(levels)) * self.step
        starts = starts[seconds >= _SHORTEST_NOTE_SECONDS]
        starts = starts[_run_starts(levels[starts])]
        if len(starts) < 2:
            return None

        seconds = np.diff(starts, append=len(levels)) * self.step
        seconds = seconds.clip(max=_LONGEST_HEARD_SECONDS)
        written = self.frontend.pitches(levels[starts])
        written -= np.round(tuning(written) * 2) / 2  # so that most notes have plain names
        notes = [Note((value,), length) for value, length in zip(written.tolist(), seconds.tolist(), strict=True)]
        return Melody(label, tuple(notes[:_MOST_PROTOTYPE_NOTES]))

    def _at_pace_of(self, melody: Melody, clips: Lattice) -> Melody:
        """Stretch a melody to the clips' median length, which puts their tempos in the middle of the model's range."""
        if any(len(note.pitches) > 1 for note in melody.notes):
            raise InputError(f"{melody.name}: a prototype takes one pitch a note, and no choice of several")
        median_seconds = float(np.median(clips.sizes + 1)) * self.step
        stretch = median_seconds / melody.seconds
        notes = [replace(note, seconds=min(note.seconds * stretch, LONGEST_NOTE_SECONDS)) for note in melody.notes]
        return Melody(melody.name, tuple(notes), melody.repeats)


def _run_starts(values: NDArray) -> NDArray:
    """Return the position at which each run of equal values starts."""
    is_start = np.ones(len(values), bool)
    is_start[1:] = np.diff(values) != 0
    return np.flatnonzero(is_start)


def _held_note(label: str, pitch: NDArray) -> Melody:
    """Write a curve's median pitch as one held note. That is two halves, since a melody has two notes or more."""
    half = Note((float(np.round(np.nanmedian(pitch))),), 1.0)
    return Melody(label, (half, half))
