"""From a class's clips to its fitted model."""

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

_PROTOTYPE_HYSTERESIS = 0.03  # seconds times semitones
_SHORTEST_NOTE_SECONDS = 0.05
_MOST_PROTOTYPE_NOTES = 100


class FittedClass(NamedTuple):
    model: PatternModel
    history: list[float]  # the objective for each clip, by iteration
    without_path: int


@dataclass(frozen=True)
class ClassFitter:
    settings: PatternSettings
    fitting: Fitting
    frontend: Quantiser
    step: float  # seconds a symbol
    seed: int
    device: torch.device

    def fit(self, label: str, pitches: Sequence[NDArray], prototype: Melody | None = None) -> FittedClass:
        """``pitches`` are the clips' pitch curves. Without a ``prototype``, some of the clips serve as prototypes."""
        clips = clip_lattice(pitches, self.settings, self.frontend, self.step)
        prototypes = [self._at_pace_of(prototype, clips)] if prototype else self._derive(label, pitches, clips)
        model = self._model(prototypes)
        monitor = ConvergenceMonitor(self.fitting.iterations, self.fitting.tolerance * len(pitches))
        without_path = model.learn(clips, self.fitting.priors, monitor, self.fitting.fix_transitions)
        return FittedClass(
            model.cpu(), [value / max(1, len(pitches) - without_path) for value in monitor.history], without_path
        )

    def _model(self, prototypes: Sequence[Melody]) -> PatternModel:
        tables = first_tables(prototypes, self.settings, self.frontend, self.step)
        return PatternModel(tables, self.settings, self.step).to(self.device)

    def _derive(self, label: str, pitches: Sequence[NDArray], clips: Lattice) -> list[Melody]:
        shuffled = np.random.default_rng(self.seed).permutation(len(pitches))
        heard = [melody for at in shuffled if (melody := self._notes_of(label, pitches[at]))]
        candidates = [self._at_pace_of(melody, clips) for melody in heard[: self.fitting.candidates]]
        # A held note is two halves of one pitch, since a melody has two notes or more.
        held = Melody(label, (Note((float(np.round(np.nanmedian(pitches[0]))),), 1.0),) * 2)
        if 2 * len(heard) < len(pitches):
            candidates.append(self._at_pace_of(held, clips))
        scores = np.array([self._model([melody]).align(clips).scores.tolist() for melody in candidates])
        return choose_prototypes(candidates, scores, self.fitting.prototypes)

    def _notes_of(self, label: str, pitch: NDArray) -> Melody | None:
        voiced = np.flatnonzero(~np.isnan(pitch))
        pitch = pitch[voiced[0] : voiced[-1] + 1]
        levels = self.frontend.levels(
            pitch, retune=True, hysteresis=max(self.settings.hysteresis, _PROTOTYPE_HYSTERESIS) / self.step
        )
        starts = np.flatnonzero(np.r_[True, np.diff(levels) != 0])
        starts = starts[np.diff(np.r_[starts, len(levels)]) * self.step >= _SHORTEST_NOTE_SECONDS]
        starts = starts[np.r_[True, np.diff(levels[starts]) != 0][: len(starts)]]
        seconds = (np.diff(np.r_[starts, len(levels)]) * self.step).clip(max=LONGEST_NOTE_SECONDS / 10)
        written = self.frontend.pitches(levels[starts])
        written -= np.round(tuning(written) * 2) / 2  # so that most notes have plain names
        notes = tuple(Note((value,), length) for value, length in zip(written.tolist(), seconds.tolist(), strict=True))
        return Melody(label, notes[:_MOST_PROTOTYPE_NOTES]) if len(notes) >= 2 else None

    def _at_pace_of(self, melody: Melody, clips: Lattice) -> Melody:
        """Stretched to the clips' median length, which puts their tempos in the middle of the model's range."""
        stretch = float(np.median(clips.sizes + 1)) * self.step / melody.seconds
        notes = tuple(replace(n, seconds=min(n.seconds * stretch, LONGEST_NOTE_SECONDS)) for n in melody.notes)
        if any(len(note.pitches) > 1 for note in notes):
            raise InputError(f"{melody.name}: a prototype takes one pitch a note, and no choice of several")
        return Melody(melody.name, notes, melody.repeats)
