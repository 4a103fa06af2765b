"""A trained pattern classifier, and its file."""

import dataclasses
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.classify import exemplars
from melodyhmm.classify.clips import Clip, read_clips
from melodyhmm.classify.shapes import Shapes, belongs
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.trackers import built_in_trackers
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.io.typed import format_notes
from melodyhmm.melody import Melody
from melodyhmm.models.vdhmm.graph import IntervalErrors
from melodyhmm.models.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.models.vdhmm.settings import PatternSettings
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.runtime.devices import in_float32
from melodyhmm.store.folder import DEFAULT
from melodyhmm.store.workspace import Workspace, open_workspace
from melodyhmm.training.base import Report

KIND = "classifier"
_VERSION = 2  # adds the shapes
_CLIPS_PER_TASK = 32
_THRESHOLD = 0.01
logger = logging.getLogger(__name__)


class Opinion(NamedTuple):
    scores: NDArray  # [clips, classes]; -inf where a class's model has no path
    distances: NDArray | None  # [clips, classes], from the classes' shapes


@dataclasses.dataclass(eq=False, repr=False)
class Classifier:
    """Labels clips with the class that explains them best. ``melodyhmm.train`` and ``melodyhmm.load`` make one."""

    _models: dict[str, PatternModel]
    _frontend: Quantiser
    _tracker: Analyser
    _exemplars: NDArray
    _exemplar_weight: float
    report: Report = dataclasses.field(default_factory=Report)
    _shapes: Shapes | None = None  # a file of version 1 has none
    _shape_weight: float = 0.0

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
        self,
        clips: Any,
        *,
        threshold: float = _THRESHOLD,
        index: PathLike | None = DEFAULT,
        device: str = "auto",
        workers: int | None = None,
    ) -> Predictions:
        """Label a file, a folder, ``(samples, rate)`` or a list of those.

        A clip is a ``match`` unless less than the share ``threshold`` of its class's clips would differ as much.
        """
        with open_workspace(index, device, workers) as workspace:
            return self._predict(clips, workspace, threshold)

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
        if shapes := self._shapes:
            distribution = {"strictness": shapes.strictness, "centre": shapes.centre, "spread": shapes.spread}
            details |= {"shapes": distribution, "shape_weight": self._shape_weight}
            arrays |= {"contours": shapes.contours, "contour_classes": shapes.classes}
        write_stored(path, KIND, Stored(details, arrays | {"exemplars": self._exemplars}), _VERSION if shapes else 1)

    def _melodies(self) -> list[Melody]:
        return [model.melody(label, self._frontend) for label, model in self._models.items()]

    def _queries(self) -> list[Melody]:
        """Without shapes, scores do not compare between places, so the search has only the notes."""
        return [
            ClassMelody(melody.name, melody.notes, classifier=self) if self._shapes else melody
            for melody in self._melodies()
        ]

    def _predict(self, location: Any, workspace: Workspace, threshold: float = _THRESHOLD) -> Predictions:
        require_number("threshold", threshold, 0, 1)
        clips, skipped = read_clips(location, self._tracker, workspace)
        tasks = [(at, clips[at : at + _CLIPS_PER_TASK]) for at in range(0, len(clips), _CLIPS_PER_TASK)]
        label = partial(workspace.placement.run, partial(_label_task, self, threshold))
        blocks = {at: block for (at, _), block in workspace.pool.as_finished("Classifying", label, tasks)}
        return Predictions((prediction for at in sorted(blocks) for prediction in blocks[at]), skipped)

    def _judge(self, pitches: Sequence[NDArray], device: torch.device) -> Opinion:
        first = next(iter(self._models.values()))
        clips = clip_lattice(pitches, first.settings, self._frontend, first.step).to(device)
        scores = np.array([model.to(device).align(clips).scores.tolist() for model in self._models.values()]).T
        likeness = exemplars.similarities(self._exemplars, len(self._models), pitches, first.step, device)
        scores = scores + self._exemplar_weight * likeness
        if self._shapes is None:
            return Opinion(scores, None)
        distances = self._shapes.distances(pitches)
        return Opinion(scores - self._shape_weight * np.log(distances), distances)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClassMelody(Melody):
    """A class's notes, with the classifier that judges where they are found."""

    classifier: Classifier


def _label_task(
    classifier: Classifier, threshold: float, device: torch.device, task: tuple[int, list[Clip]]
) -> list[Prediction]:
    clips, shapes, predictions = task[1], classifier._shapes, []
    scores, distances = classifier._judge([clip.pitch for clip in clips], device)
    for at, clip in enumerate(clips):
        best, match = scores[at].argmax(), None
        if shapes and distances is not None:
            match = bool(np.isfinite(scores[at, best])) and belongs(shapes.deviations(distances)[at, best], threshold)
        predictions.append(Prediction.best_of(clip.name, classifier.labels, scores[at], match))
    return predictions


class OtherTracker(FileError):
    """The classifier was trained with a tracker of the user's own, which was not given."""


@in_float32()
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
            raise OtherTracker(
                path, f"it was trained with your own tracker, {stored['fingerprint']}; give the same as tracker="
            )
        classifier = Classifier(models, frontend, tracker, arrays["exemplars"], float(details["exemplar_weight"]))
        if "shapes" in details:
            classifier._shapes = Shapes(arrays["contours"], arrays["contour_classes"], **details["shapes"])
            classifier._shape_weight = float(details["shape_weight"])
            if np.unique(arrays["contour_classes"]).tolist() != list(range(len(models))):
                raise InputError("the examples' contours do not fit the classes")
        return classifier


def class_queries(path: Path, tracker: Analyser) -> list[Melody]:
    """One query for each class of a saved classifier. Its notes can be searched for even without its tracker."""
    try:
        return load_classifier(path, tracker)._queries()
    except OtherTracker as error:
        logger.warning("only the classes' notes are searched for: %s", error)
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
