"""The models that a classifier is made of, and their joint opinion of a clip.

Up to four kinds of model score a clip for each class: a variable-duration HMM (VDHMM) of the class's intervals;
*exemplars*, the notes of its examples; *shapes*, the pitch curves of its examples; and neural networks.
"""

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
    """A committee's opinion of some clips.

    Attributes:
        scores: ``[clips, classes]``, higher for a better fit; minus infinity where a class's VDHMM has no path.
        distances: ``[clips, classes]``, from each class's shapes; ``None`` if the committee has no shapes.
    """

    scores: NDArray
    distances: NDArray | None


@dataclasses.dataclass(eq=False, repr=False)
class Committee:
    """Everything that training learned. The public ``Classifier`` holds one, and the tasks work with it.

    Attributes:
        models: each class's VDHMM, by the name of the class.
        frontend: quantises pitches for the VDHMMs.
        tracker: extracts the pitch of clips, as it did in training.
        exemplars: the examples' notes, as ``exemplars.exemplar_table`` gives them.
        exemplar_weight: the weight in a score of a clip's similarity to a class's nearest exemplar.
        shapes: the examples' pitch curves. A file of version 1 has none.
        shape_weight: the weight in a score of minus the log of a clip's distance from a class's shapes.
        clip_opinion: the networks that classify a clip, if any. This and the next two came with version 3.
        labeller: the model that cuts whole recordings into segments, if there is one.
        background: the curves of music that is none of the classes, if there are any.
        version: the format version in which the classifier was saved.
    """

    models: dict[str, PatternModel]
    frontend: Quantiser
    tracker: Analyser
    exemplars: NDArray
    exemplar_weight: float
    shapes: Shapes | None = None
    shape_weight: float = 0.0
    clip_opinion: ClipOpinion | None = None
    labeller: Labeller | None = None
    background: Shapes | None = None
    version: int = 3

    @property
    def labels(self) -> list[str]:
        return list(self.models)

    def melodies(self) -> list[Melody]:
        """Return each class's notes as a melody that is named after the class, for a search to look for."""
        return [model.melody(label, self.frontend) for label, model in self.models.items()]

    def predict(self, location: Any, workspace: Workspace, threshold: float = THRESHOLD) -> Predictions:
        """Read the clips at ``location``, and classify them in blocks on the workers. See ``label_clips``."""
        require_number("threshold", threshold, 0, 1)
        clips, skipped = read_clips(location, self.tracker, workspace)
        tasks = [(at, clips[at : at + _CLIPS_PER_TASK]) for at in range(0, len(clips), _CLIPS_PER_TASK)]
        label = partial(workspace.placement.run, partial(_label_task, self, threshold))
        blocks = {at: block for (at, _), block in workspace.pool.as_finished("Classifying", label, tasks)}
        return Predictions((prediction for at in sorted(blocks) for prediction in blocks[at]), skipped)

    def label_clips(
        self, clips: Sequence[Clip], device: torch.device, threshold: float = THRESHOLD
    ) -> list[Prediction]:
        """Predict each clip's class, which is the one with the highest score, and decide whether it is a match.

        It is a match if that class's VDHMM has a path through it, if at least a share ``threshold`` of the class's own
        clips would lie as far from its shapes, and if it is not nearer to the background. With no shapes, ``match`` is
        ``None``.
        """
        scores, distances = self.judge(clips, device)
        predictions = []
        for at, clip in enumerate(clips):
            best = scores[at].argmax()
            match = None
            if self.shapes and distances is not None:
                usual = share_beyond(self.shapes.deviations(distances)[at, best]) >= threshold
                has_path = bool(np.isfinite(scores[at, best]))
                match = has_path and usual and not self.is_background(clip, distances[at, best])
            predictions.append(Prediction.best_of(clip.name, self.labels, scores[at], match))
        return predictions

    def is_background(self, clip: Clip, distance: float) -> bool:
        """Check whether a clip is nearer to the background music than ``distance``, its distance from its class."""
        return self.background is not None and bool(self.background.distances([clip.pitch]).min() < distance)

    def judge(self, clips: Sequence[Clip], device: torch.device) -> Opinion:
        """Score each clip for each class, as the weighted sum of the VDHMM's, exemplars', networks' and shapes' terms.

        The last two are left out if the committee lacks them.
        """
        first = next(iter(self.models.values()))
        pitches = [clip.pitch for clip in clips]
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
    """Classify one block of clips on a worker. ``task`` is the position of the block's first clip, and the clips."""
    return committee.label_clips(task[1], device, threshold)
