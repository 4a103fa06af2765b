"""A trained pattern classifier, and its file."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.graph import IntervalErrors
from melodyhmm.align.vdhmm.pattern import PatternModel
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.trackers import built_in_trackers
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.io.typed import format_notes
from melodyhmm.learning.committee import THRESHOLD, Committee
from melodyhmm.learning.shapes import Shapes
from melodyhmm.learning.storing import read_clip_opinion, read_labeller, stored_networks
from melodyhmm.melody import Melody
from melodyhmm.queries import ClassMelody, Queryable, melodies_for
from melodyhmm.results.predictions import Predictions
from melodyhmm.runtime.devices import in_float32
from melodyhmm.store.folder import DEFAULT
from melodyhmm.store.workspace import open_workspace
from melodyhmm.trainers import Report

KIND = "classifier"
logger = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False, repr=False)
class Classifier(Queryable):
    """Tells figures apart. ``melodyhmm.train`` and ``melodyhmm.load`` make one.

    ``predict`` labels clips. As the query of ``melodyhmm.label`` it labels whole recordings, and as that of
    ``melodyhmm.search`` it ranks the stretches that are most like each class.
    """

    _committee: Committee
    report: Report = dataclasses.field(default_factory=Report)

    def __repr__(self) -> str:
        return f"Classifier(labels={self.labels})"

    @property
    def labels(self) -> list[str]:
        return self._committee.labels

    @property
    def patterns(self) -> dict[str, str]:
        """Each class's learned notes and lengths, as typed notes."""
        return {melody.name: format_notes(melody) for melody in self._committee.melodies()}

    def predict(
        self,
        clips: Any,
        *,
        threshold: float = THRESHOLD,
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
            return self._committee.predict(clips, workspace, threshold)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file at ``path``, all at once or not at all. ``melodyhmm.load`` reads it."""
        _save(self._committee, path)

    def _as_melodies(self) -> list[Melody]:
        """Give each class's notes. Without shapes, scores do not compare between places, so only notes are sought."""
        melodies = self._committee.melodies()
        if not self._committee.shapes:
            return melodies
        return [ClassMelody(melody.name, melody.notes, classifier=self) for melody in melodies]


def committee_of(classifier: Queryable) -> Committee:
    """Give the models inside a classifier, which are no part of the public class."""
    assert isinstance(classifier, Classifier)
    return classifier._committee


def _save(committee: Committee, path: PathLike) -> None:
    first, tracker = next(iter(committee.models.values())), committee.tracker
    built_in = built_in_trackers().get(type(tracker).__name__) is type(tracker)
    details = {
        "labels": committee.labels,
        "frontend": dataclasses.asdict(committee.frontend),
        "tracker": {"name": type(tracker).__name__, "settings": vars(tracker)}
        if built_in
        else {"fingerprint": tracker.fingerprint},
        "step": first.step,
        "settings": dataclasses.asdict(first.settings),
        "exemplar_weight": committee.exemplar_weight,
    }
    arrays = {
        f"{number}.{name}": tensor.cpu().numpy()
        for number, model in enumerate(committee.models.values())
        for name, tensor in model.tables().items()
    }
    if shapes := committee.shapes:
        distribution = {"strictness": shapes.strictness, "centre": shapes.centre, "spread": shapes.spread}
        details |= {"shapes": distribution, "shape_weight": committee.shape_weight}
        arrays |= {"contours": shapes.contours, "contour_classes": shapes.classes}
    if committee.version >= 3:
        details["labelling"] = "networks" if committee.labeller else "search"
    if committee.background:
        arrays["background"] = committee.background.contours
    networks = stored_networks(committee.clip_opinion, committee.labeller)
    whole = Stored(details | networks.details, arrays | networks.arrays | {"exemplars": committee.exemplars})
    write_stored(path, KIND, whole, committee.version)


class OtherTracker(FileError):
    """The classifier was trained with a tracker of the user's own, which was not given."""


@in_float32()
def load_classifier(
    path: PathLike, tracker: Analyser | None = None, network: Callable[..., torch.nn.Module] | None = None
) -> Classifier:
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
        committee = Committee(models, frontend, tracker, arrays["exemplars"], float(details["exemplar_weight"]))
        if "shapes" in details:
            committee.shapes = Shapes(arrays["contours"], arrays["contour_classes"], **details["shapes"])
            committee.shape_weight = float(details["shape_weight"])
            if np.unique(arrays["contour_classes"]).tolist() != list(range(len(models))):
                raise InputError("the examples' contours do not fit the classes")
        if committee.shapes and "background" in arrays:
            others = {"contours": arrays["background"], "classes": np.arange(len(arrays["background"]))}
            committee.background = dataclasses.replace(committee.shapes, **others)  # type: ignore[arg-type]
        committee.version = 3 if "labelling" in details else 2 if "shapes" in details else 1
        committee.clip_opinion = read_clip_opinion(whole, len(models))
        committee.labeller = read_labeller(whole, len(models))
        return Classifier(committee)


def class_queries(path: Path, tracker: Analyser, network: Callable[..., torch.nn.Module] | None = None) -> list[Melody]:
    """One query for each class of a saved classifier. Its notes can be searched for even without its tracker."""
    try:
        return melodies_for(load_classifier(path, tracker, network))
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
