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

from melodyhmm.align.vdhmm.graph import IntervalErrors
from melodyhmm.align.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.trackers import built_in_trackers
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.io.typed import format_notes
from melodyhmm.learning import exemplars
from melodyhmm.learning.clip_opinion import ClipOpinion
from melodyhmm.learning.clips import Clip, read_clips
from melodyhmm.learning.labeller import Labeller
from melodyhmm.learning.shapes import Shapes, share_beyond
from melodyhmm.learning.storing import read_clip_opinion, read_labeller, stored_networks
from melodyhmm.melody import Melody
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.runtime.devices import in_float32
from melodyhmm.store.folder import DEFAULT
from melodyhmm.store.workspace import Workspace, open_workspace
from melodyhmm.trainers import Report

KIND = "classifier"
_CLIPS_PER_TASK = 32
_THRESHOLD = 0.01
logger = logging.getLogger(__name__)


class Opinion(NamedTuple):
    scores: NDArray  # [clips, classes]; -inf where a class's model has no path
    distances: NDArray | None  # [clips, classes], from the classes' shapes


@dataclasses.dataclass(eq=False, repr=False)
class Classifier:
    """Tells figures apart. ``melodyhmm.train`` and ``melodyhmm.load`` make one.

    ``predict`` labels clips. As the query of ``melodyhmm.label`` it labels whole recordings, and as that of
    ``melodyhmm.search`` it ranks the stretches that are most like each class.
    """

    _models: dict[str, PatternModel]
    _frontend: Quantiser
    _tracker: Analyser
    _exemplars: NDArray
    _exemplar_weight: float
    report: Report = dataclasses.field(default_factory=Report)
    _shapes: Shapes | None = None  # a file of version 1 has none
    _shape_weight: float = 0.0
    _clip_opinion: ClipOpinion | None = None  # these three come with version 3
    _labeller: Labeller | None = None
    _background: Shapes | None = None  # stretches of music that is none of the classes
    _version: int = 3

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
        """Give each clip its best class.

        Args:
            clips: a file, a folder, ``(samples, rate)`` or a list of those; each is one clip of up to 120 seconds.
            threshold: a clip is a ``match`` unless a smaller share of its class's own clips would differ as much.
            index, device, workers: as for ``melodyhmm.search``.

        Example:
            >>> [(clip.file, clip.label) for clip in classifier.predict("new_clips/")]
        """
        with open_workspace(index, device, workers) as workspace:
            return self._predict(clips, workspace, threshold)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file at ``path``, all at once or not at all. ``melodyhmm.load`` reads it."""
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
        if self._version >= 3:
            details["labelling"] = "networks" if self._labeller else "search"
        if self._background:
            arrays["background"] = self._background.contours
        networks = stored_networks(self._clip_opinion, self._labeller)
        whole = Stored(details | networks.details, arrays | networks.arrays | {"exemplars": self._exemplars})
        write_stored(path, KIND, whole, self._version)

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

    def _label(self, clips: Sequence[Clip], device: torch.device, threshold: float = _THRESHOLD) -> list[Prediction]:
        (scores, distances), predictions = self._judge(clips, device), []
        for at, clip in enumerate(clips):
            best, match = scores[at].argmax(), None
            if self._shapes and distances is not None:
                usual = share_beyond(self._shapes.deviations(distances)[at, best]) >= threshold
                match = (
                    bool(np.isfinite(scores[at, best])) and usual and not self._is_background(clip, distances[at, best])
                )
            predictions.append(Prediction.best_of(clip.name, self.labels, scores[at], match))
        return predictions

    def _is_background(self, clip: Clip, distance: float) -> bool:
        """Whether a clip that is so far from its class is nearer to music that is none of the classes."""
        return self._background is not None and bool(self._background.distances([clip.pitch]).min() < distance)

    def _judge(self, clips: Sequence[Clip], device: torch.device) -> Opinion:
        """The sum of the opinions that it has: the VDHMMs', the exemplars', the shapes' and the networks'."""
        first, pitches = next(iter(self._models.values())), [clip.pitch for clip in clips]
        lattice = clip_lattice(pitches, first.settings, self._frontend, first.step).to(device)
        scores = np.array([model.to(device).align(lattice).scores.tolist() for model in self._models.values()]).T
        likeness = exemplars.similarities(
            self._exemplars, len(self._models), pitches, first.step, self._version, device
        )
        scores = scores + self._exemplar_weight * likeness
        if self._clip_opinion:
            scores = scores + self._clip_opinion.scores(clips, device)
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
    return classifier._label(task[1], device, threshold)


class OtherTracker(FileError):
    """The classifier was trained with a tracker of the user's own, which was not given."""


@in_float32()
def load_classifier(path: PathLike, tracker: Analyser | None = None) -> Classifier:
    """``tracker`` is used only if the classifier was trained with one of the user's own, and must then be the same."""
    details, arrays = whole = read_stored(path, KIND)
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
        if classifier._shapes and "background" in arrays:
            others = {"contours": arrays["background"], "classes": np.arange(len(arrays["background"]))}
            classifier._background = dataclasses.replace(classifier._shapes, **others)  # type: ignore[arg-type]
        classifier._version = 3 if "labelling" in details else 2 if "shapes" in details else 1
        classifier._clip_opinion = read_clip_opinion(whole, len(models))
        classifier._labeller = read_labeller(whole, len(models))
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
