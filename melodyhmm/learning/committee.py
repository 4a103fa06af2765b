"""The models that a classifier is made of, and their joint opinion of a clip."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.errors import require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.learning import exemplars
from melodyhmm.learning.clip_opinion import ClipOpinion
from melodyhmm.learning.clips import Clip, read_clips
from melodyhmm.learning.labeller import Labeller
from melodyhmm.learning.shapes import Shapes, share_beyond
from melodyhmm.melody import Melody
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.store.workspace import Workspace

THRESHOLD = 0.01  # a clip is no match if a smaller share of its class's own clips would differ as much
_CLIPS_PER_TASK = 32


class Opinion(NamedTuple):
    scores: NDArray  # [clips, classes]; -inf where a class's model has no path
    distances: NDArray | None  # [clips, classes], from the classes' shapes


@dataclasses.dataclass(eq=False, repr=False)
class Committee:
    """Everything that training learned. The public ``Classifier`` holds one, and the tasks work with it."""

    models: dict[str, PatternModel]  # by the name of the class
    frontend: Quantiser
    tracker: Analyser
    exemplars: NDArray
    exemplar_weight: float
    shapes: Shapes | None = None  # a file of version 1 has none
    shape_weight: float = 0.0
    clip_opinion: ClipOpinion | None = None  # these three come with version 3
    labeller: Labeller | None = None
    background: Shapes | None = None  # stretches of music that is none of the classes
    version: int = 3

    @property
    def labels(self) -> list[str]:
        return list(self.models)

    def melodies(self) -> list[Melody]:
        return [model.melody(label, self.frontend) for label, model in self.models.items()]

    def predict(self, location: Any, workspace: Workspace, threshold: float = THRESHOLD) -> Predictions:
        require_number("threshold", threshold, 0, 1)
        clips, skipped = read_clips(location, self.tracker, workspace)
        tasks = [(at, clips[at : at + _CLIPS_PER_TASK]) for at in range(0, len(clips), _CLIPS_PER_TASK)]
        label = partial(workspace.placement.run, partial(_label_task, self, threshold))
        blocks = {at: block for (at, _), block in workspace.pool.as_finished("Classifying", label, tasks)}
        return Predictions((prediction for at in sorted(blocks) for prediction in blocks[at]), skipped)

    def label_clips(
        self, clips: Sequence[Clip], device: torch.device, threshold: float = THRESHOLD
    ) -> list[Prediction]:
        (scores, distances), predictions = self.judge(clips, device), []
        for at, clip in enumerate(clips):
            best, match = scores[at].argmax(), None
            if self.shapes and distances is not None:
                usual = share_beyond(self.shapes.deviations(distances)[at, best]) >= threshold
                match = (
                    bool(np.isfinite(scores[at, best])) and usual and not self.is_background(clip, distances[at, best])
                )
            predictions.append(Prediction.best_of(clip.name, self.labels, scores[at], match))
        return predictions

    def is_background(self, clip: Clip, distance: float) -> bool:
        """Whether a clip that is so far from its class is nearer to music that is none of the classes."""
        return self.background is not None and bool(self.background.distances([clip.pitch]).min() < distance)

    def judge(self, clips: Sequence[Clip], device: torch.device) -> Opinion:
        """The sum of the opinions that it has: the VDHMMs', the exemplars', the shapes' and the networks'."""
        first, pitches = next(iter(self.models.values())), [clip.pitch for clip in clips]
        lattice = clip_lattice(pitches, first.settings, self.frontend, first.step).to(device)
        scores = np.array([model.to(device).align(lattice).scores.tolist() for model in self.models.values()]).T
        likeness = exemplars.similarities(self.exemplars, len(self.models), pitches, first.step, self.version, device)
        scores = scores + self.exemplar_weight * likeness
        if self.clip_opinion:
            scores = scores + self.clip_opinion.scores(clips, device)
        if self.shapes is None:
            return Opinion(scores, None)
        distances = self.shapes.distances(pitches)
        return Opinion(scores - self.shape_weight * np.log(distances), distances)


def _label_task(
    committee: Committee, threshold: float, device: torch.device, task: tuple[int, list[Clip]]
) -> list[Prediction]:
    return committee.label_clips(task[1], device, threshold)
