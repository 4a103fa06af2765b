"""Training note HMMs on transcribed recordings: Viterbi initialisation, Baum-Welch, and embedded re-estimation."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.parts import AudioPart
from melodyhmm.io.files import PathLike
from melodyhmm.io.labels.label import Label, stretches
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.lines import top_voice
from melodyhmm.io.pieces import MIDI_SUFFIXES, read_tracks
from melodyhmm.io.typed import name_pitch, parse_pitch
from melodyhmm.io.voices import Voice
from melodyhmm.runtime.devices import patiently
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank, at_state
from melodyhmm.searching.models.note_hmm.model import NoteHMM
from melodyhmm.semimarkov import ConvergenceMonitor, GaussianEmissions, SemiMarkovModel, TabularDurations
from melodyhmm.semimarkov.recursions.frames.inference import FrameTrellis
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Report, Trainer

_LONGEST_SEGMENT = 64  # frames of one note that its own training sees
_UNITS_PER_PHRASE = 24  # embedded training works on phrases, to bound its memory
_FEWEST_SEGMENTS = 3
_ONSET_LEVEL = 0.1
logger = logging.getLogger(__name__)


class _Segment(NamedTuple):
    unit: int
    frames: Tensor  # [frames, features]


@dataclass
class TrainedNotes:
    bank: NoteBank
    report: Report

    def save(self, path: PathLike) -> None:
        self.bank.save(path)


@dataclass(kw_only=True)
class NoteHMMTrainer(Trainer):
    """Each recording needs a MIDI or Audacity label file of the same name beside it. Unseen notes stay templates."""

    model: NoteHMM
    viterbi_iterations: int = 5
    baum_welch_iterations: int = 4
    embedded_iterations: int = 2

    def __post_init__(self) -> None:
        for name in ("viterbi_iterations", "baum_welch_iterations", "embedded_iterations"):
            require_number(f"trainer.{name}", getattr(self, name), 0, 1000, whole=True)

    def train(self, examples: Path, workspace: Workspace) -> TrainedNotes:
        return patiently(partial(self._train, examples), workspace.device, workspace)

    def _train(self, examples: Path, device: torch.device, workspace: Workspace) -> TrainedNotes:
        bank = self.model.bank
        bank.emissions.to(device)
        phrases, by_unit = self._phrases(examples, replace(workspace, device=device)), defaultdict(list)
        for unit, frames in (segment for phrase in phrases for segment in phrase):
            by_unit[unit].append(frames[:_LONGEST_SEGMENT])
        seen = {unit: segments for unit, segments in sorted(by_unit.items()) if len(segments) >= _FEWEST_SEGMENTS}
        if not seen.keys() - {bank.rest}:
            raise FileError(examples, f"no note is played {_FEWEST_SEGMENTS} times or more")
        histories = [self._train_alone(bank, unit, segments) for unit, segments in seen.items()]
        total = sum(len(segment) for segments in seen.values() for segment in segments)
        curves = {
            stage: (np.sum([history[at] for history in histories], 0) / total).tolist()
            for at, stage in enumerate(("Viterbi", "Baum-Welch"))
        }
        curves["embedded"] = [self._embedded_step(bank, phrases, list(seen)) for _ in range(self.embedded_iterations)]
        for stage, values in curves.items():
            logger.info("%s: log likelihood a frame: %s", stage, " → ".join(f"{value:.2f}" for value in values))
        names = ["rest" if unit == bank.rest else name_pitch(bank.lowest + unit) for unit in seen]
        return TrainedNotes(
            bank,
            Report(
                f"Trained {len(names)} models: {' '.join(names)}\n", {"models": names}, curves, "log likelihood a frame"
            ),
        )

    def _phrases(self, examples: Path, workspace: Workspace) -> list[list[_Segment]]:
        collection, phrases = workspace.collection(examples, self.model.tracker), []
        collection.recordings = [recording for recording in collection.recordings if not recording.midi]
        for recording in list(collection.recordings):
            try:
                part = recording.parts()[0]
                assert isinstance(part, AudioPart)
                phrases += self._cut(part, Path(recording.name), workspace.device)
            except FileError as error:
                collection.recordings.remove(recording)
                collection.skipped.append(error)
        if not collection.recordings and not collection.skipped:
            raise FileError(examples, "it holds no recordings")
        collection.require_usable()
        return phrases

    def _cut(self, part: AudioPart, path: Path, device: torch.device) -> list[list[_Segment]]:
        """Runs of notes and rests. A note that is too short for three states, or out of range, ends a run."""
        observed, level = (torch.as_tensor(part.store.read(name), device=device) for name in ("observed", "level"))
        frames, bank, step = self.model.bank.observations(observed, level), self.model.bank, part.frame_seconds
        voice = _transcription(path, first_sound=int((level > _ONSET_LEVEL).int().argmax()) * step)
        starts, ends = (np.round(times / step).clip(0, len(frames)).astype(int).tolist() for times in voice[:2])
        spans = [(bank.rest, 0, starts[0])] * (starts[0] >= STATES)
        for start, end, following, pitch in zip(starts, ends, [*starts[1:], len(frames)], voice.pitches, strict=True):
            unit = round(pitch) - bank.lowest
            unit = unit if 0 <= unit < bank.rest else -1
            rest_fits = following - end >= STATES
            spans += [(unit, start, end), (bank.rest, end, following)] if rest_fits else [(unit, start, following)]
        phrases: list[list[_Segment]] = [[]]
        for unit, start, end in spans:
            if unit < 0 or end - start < STATES or len(phrases[-1]) == _UNITS_PER_PHRASE:
                phrases.append([])
            if unit >= 0 and end - start >= STATES:
                phrases[-1].append(_Segment(unit, frames[start:end][: 4 * _LONGEST_SEGMENT]))
        return [phrase for phrase in phrases if phrase]

    def _train_alone(self, bank: NoteBank, unit: int, segments: list[Tensor]) -> list[list[float]]:
        """Fit one unit to its own segments, and return the objectives of both stages."""
        frames, states = torch.cat(segments), bank.states_of([unit])
        by_segment = [torch.arange(len(segment)) * STATES // len(segment) for segment in segments]
        thirds = torch.cat(by_segment).to(frames.device)
        emissions = GaussianEmissions(bank.emissions.mean[states], bank.emissions.std[states], bank.features.min_std)
        emissions.update(frames, torch.nn.functional.one_hot(thirds, STATES).float())
        steps = torch.eye(STATES) + torch.diag(torch.ones(STATES - 1), 1)
        one_frame = TabularDurations(torch.ones(STATES, 1))
        model = SemiMarkovModel([1, 0, 0], steps, one_frame, emissions, final=[0, 0, 1]).to(frames.device)
        histories = [
            model.fit(
                segments,
                method=method,
                monitor=ConvergenceMonitor(iterations, tolerance=-np.inf),
                min_probability=0,
                outliers=None,
            ).history
            for method, iterations in (("viterbi", self.viterbi_iterations), ("em", self.baum_welch_iterations))
        ]
        with torch.no_grad():
            bank.emissions.mean[states], bank.emissions.log_std[states] = emissions.mean, emissions.log_std
        bank.stay[states] = _stay(len(segments), model.posteriors(segments).sum((0, 1)).cpu())
        return histories

    def _embedded_step(self, bank: NoteBank, phrases: list[list[_Segment]], trained: list[int]) -> float:
        """Baum-Welch over whole phrases, whose notes may now move their edges. Copies of a unit share statistics."""
        total, observations, weights, visits = 0.0, [], [], torch.zeros(len(bank.stay))
        is_trained = torch.isin(torch.arange(len(bank.stay)), bank.states_of(trained))
        for phrase in phrases:
            units, frames = [segment.unit for segment in phrase], torch.cat([segment.frames for segment in phrase])
            states, order, device = bank.states_of(units), torch.eye(len(units) + 1).log(), frames.device
            initial, final = at_state(order[0, :-1], 0), at_state(order[-1, 1:], STATES - 1)
            tables = (initial, bank.network(units, order[1:, :-1]), final, torch.zeros(len(states), 1))
            initial, transitions, final, durations = (table.to(device) for table in tables)
            potentials = Potentials(initial, transitions, final, durations, bank.emissions(frames)[None, :, states])
            lengths = torch.tensor([len(frames)], device=device)
            score, counts = FrameTrellis(potentials, lengths, censored=False).expected_counts()
            total += float(score)
            observations.append(frames)
            weights.append(
                frames.new_zeros(len(frames), len(bank.stay)).index_add_(
                    1, states.to(device), counts.emissions[0].float()
                )
            )
            visits += states.bincount(minlength=len(visits))
        shares = torch.cat(weights) * is_trained.to(weights[0].device)
        bank.emissions.update(torch.cat(observations), shares)
        bank.stay = torch.where(is_trained, _stay(visits, shares.sum(0).cpu()), bank.stay)
        return total / len(shares)


def _stay(visits: Tensor | int, frames: Tensor) -> Tensor:
    """Each visit leaves a state once; every other frame in it is a self-transition."""
    return (1 - visits / frames).clamp(0.02, 0.98)


def _transcription(recording: Path, first_sound: float) -> Voice:
    """As in the paper, a MIDI file is lined up by its first onset. Labels are on the recording's own clock."""
    beside = {path.suffix.lower(): path for path in recording.parent.iterdir() if path.stem == recording.stem}
    if labels := beside.get(".txt") or beside.get(".lab"):
        spans = ((note.start, note.end, _pitch(note)) for note in stretches(read_labels(labels).labels))
        rows = sorted(span for span in spans if span[2] is not None)
        if not rows:
            raise FileError(labels, "no notes in the labels")
        return Voice(*np.array(rows).T)
    for suffix in sorted(beside.keys() & MIDI_SUFFIXES):
        notes = max((track.notes for track in read_tracks(beside[suffix])), key=lambda notes: notes.pitches.mean())
        starts, ends, pitches = notes.pick(top_voice(notes))
        return Voice(starts + first_sound - starts[0], ends + first_sound - starts[0], pitches)
    raise FileError(recording, f"no transcription: put {recording.stem}.mid or {recording.stem}.txt beside it")


def _pitch(note: Label) -> float | None:
    label = note.text.lower()
    try:
        return None if label in ("r", "rest", "sil") else float(label) if label.isdecimal() else parse_pitch(label)
    except InputError as error:
        raise note.error(f"'{label}': {error}") from None
