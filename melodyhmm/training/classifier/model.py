"""A trained pattern classifier, and its file."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.frontend.analyser import Analyser
from melodyhmm.frontend.quantiser import Quantiser
from melodyhmm.frontend.trackers import built_in_trackers
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.io.typed import format_notes
from melodyhmm.melody import Melody
from melodyhmm.models.vdhmm.graph import IntervalErrors
from melodyhmm.models.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.models.vdhmm.settings import PatternSettings
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.retrieval.index.folder import DEFAULT
from melodyhmm.retrieval.workspace import Workspace, open_workspace
from melodyhmm.training.base import Report
from melodyhmm.training.classifier import exemplars
from melodyhmm.training.classifier.clips import read_clips

KIND = "classifier"
_CLIPS_PER_TASK = 32


@dataclasses.dataclass(eq=False, repr=False)
class Classifier:
    """Labels clips with the class that explains them best. ``melodyhmm.train`` and ``melodyhmm.load`` make one."""

    _models: dict[str, PatternModel]
    _frontend: Quantiser
    _tracker: Analyser
    _exemplars: NDArray
    _exemplar_weight: float
    report: Report = dataclasses.field(default_factory=Report)

    def __repr__(self) -> str:
        return f"Classifier(labels={self.labels})"

    @property
    def labels(self) -> list[str]:
        return list(self._models)

    @property
    def patterns(self) -> dict[str, str]:
        """Each class's learned notes and lengths, as typed notes."""
        return {melody.name: format_notes(melody) for melody in self._melodies()}

    def predict(
        self, clips: Any, *, index: PathLike | None = DEFAULT, device: str = "auto", workers: int | None = None
    ) -> Predictions:
        """Label a file, a folder, ``(samples, rate)`` or a list of those."""
        with open_workspace(index, device, workers) as workspace:
            return self._predict(clips, workspace)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, all at once or not at all."""
        first, tracker = next(iter(self._models.values())), self._tracker
        built_in = built_in_trackers().get(type(tracker).__name__) is type(tracker)
        details = {
            "labels": self.labels,
            "frontend": dataclasses.asdict(self._frontend),
            "tracker": {"name": type(tracker).__name__, "settings": vars(tracker)}
            if built_in
            else {"fingerprint": tracker.fingerprint},
            "step": first.step,
            "settings": dataclasses.asdict(first.settings),
            "exemplar_weight": self._exemplar_weight,
        }
        arrays = {
            f"{number}.{name}": tensor.cpu().numpy()
            for number, model in enumerate(self._models.values())
            for name, tensor in model.tables().items()
        }
        write_stored(path, KIND, Stored(details, arrays | {"exemplars": self._exemplars}))

    def _melodies(self) -> list[Melody]:
        return [model.melody(label, self._frontend) for label, model in self._models.items()]

    def _predict(self, location: Any, workspace: Workspace) -> Predictions:
        clips, skipped = read_clips(location, self._tracker, workspace)
        tasks = [
            (at, [clip.pitch for clip in clips[at : at + _CLIPS_PER_TASK]])
            for at in range(0, len(clips), _CLIPS_PER_TASK)
        ]
        scores = np.zeros((len(clips), len(self._models)))
        score = partial(_score_task, self, workspace.device)
        for (at, _), block in workspace.pool.as_finished("Classifying", score, tasks):
            scores[at : at + len(block)] = block
        return Predictions(
            (Prediction.best_of(clip.name, self.labels, row) for clip, row in zip(clips, scores, strict=True)), skipped
        )

    def _scores(self, pitches: Sequence[NDArray], device: torch.device) -> NDArray:
        """``[clips, classes]``; ``-inf`` where a class's model has no path."""
        first = next(iter(self._models.values()))
        clips = clip_lattice(pitches, first.settings, self._frontend, first.step).to(device)
        scores = np.array([model.to(device).align(clips).scores.tolist() for model in self._models.values()]).T
        likeness = exemplars.similarities(self._exemplars, len(self._models), pitches, first.step, device)
        return scores + self._exemplar_weight * likeness


def _score_task(classifier: Classifier, device: torch.device, task: tuple[int, list[NDArray]]) -> NDArray:
    return classifier._scores(task[1], device)


def load_classifier(path: PathLike, tracker: Analyser | None = None) -> Classifier:
    """``tracker`` is used only if the classifier was trained with one of the user's own, and must then be the same."""
    details, arrays = read_stored(path, KIND)
    with reporting_damage(path):
        models, frontend = _models_of(details, arrays)
        stored = details["tracker"]
        if "name" in stored:
            # A file can name only these, so that it never chooses what code runs.
            tracker = built_in_trackers()[stored["name"]](**stored["settings"])
        elif tracker is None or tracker.fingerprint != stored["fingerprint"]:
            raise FileError(
                path, f"it was trained with your own tracker, {stored['fingerprint']}; give the same as tracker="
            )
        return Classifier(models, frontend, tracker, arrays["exemplars"], float(details["exemplar_weight"]))


def class_melodies(path: Path) -> list[Melody]:
    """One query for each class. A search needs no tracker from the file."""
    with reporting_damage(path):
        models, frontend = _models_of(*read_stored(path, KIND))
        return [model.melody(label, frontend) for label, model in models.items()]


def _models_of(details: dict[str, Any], arrays: dict[str, NDArray]) -> tuple[dict[str, PatternModel], Quantiser]:
    frontend = Quantiser(**details["frontend"])
    settings = PatternSettings(**details["settings"] | {"errors": IntervalErrors(**details["settings"]["errors"])})
    require_number("step", details["step"], 1e-3, 1)
    models = {}
    for number, label in enumerate(details["labels"]):
        tensors = {
            name.partition(".")[2]: torch.from_numpy(array)
            for name, array in arrays.items()
            if name.startswith(f"{number}.")
        }
        # The kernels check no bounds, so the shapes are checked here.
        states = len(tensors["kinds"])
        shapes = {"transitions": (states, states + 1), "emissions": (states, 2 * frontend.widest_interval + 1)}
        if any(tensor.shape != shapes.get(name, (states,)) or tensor.isnan().any() for name, tensor in tensors.items()):
            raise InputError(f"the tables of class {label} do not fit together")
        models[str(label)] = PatternModel(tensors, settings, details["step"])
    if not models:
        raise InputError("no classes")
    return models, frontend
