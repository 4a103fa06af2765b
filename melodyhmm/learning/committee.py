"""The models that a classifier is made of, and their joint opinion of a clip. ``scorers.py`` has the single ones."""

import dataclasses
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.learning import pinned
from melodyhmm.learning.clips import Clip, read_clips
from melodyhmm.learning.labeller import FROM_CLIPS, Labelling
from melodyhmm.learning.scorers import Scorer, ShapeScorer, VdhmmScorer, scores_of
from melodyhmm.learning.shapes import Shapes, share_beyond
from melodyhmm.learning.work import run_jobs
from melodyhmm.melody import Melody
from melodyhmm.results.predictions import Prediction, Predictions
from melodyhmm.store.workspace import Workspace

THRESHOLD = 0.01  # a clip is no match if a smaller share of its class's own clips would differ as much
_CLIPS_PER_TASK = 32
_NO_PITCH = "it has no pitch that the tracker hears, and this classifier reads nothing else"
logger = logging.getLogger(__name__)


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
        labels: The names of the classes.
        tracker: Extracts the pitch of clips, as it did in training.
        scorers: By name. Classes with no pitch have only ``networks``.
        weights: Each scorer's weight in a clip's score. One that has none is left out of the score, but the VDHMMs
            still give the classes' notes, and the shapes still decide what is a match.
        labeller: The model that cuts whole recordings into segments, if there is one.
        background: The curves of music that is none of the classes, if there are any.
    """

    labels: list[str]
    tracker: Analyser
    scorers: dict[str, Scorer]
    weights: dict[str, float]
    labeller: Labelling | None = None
    background: Shapes | None = None

    @property
    def shapes(self) -> Shapes | None:
        """The examples' pitch curves."""
        scorer = self.scorers.get("shapes")
        return scorer.shapes if isinstance(scorer, ShapeScorer) else None

    @property
    def has_notes(self) -> bool:
        """Whether the classes have pitches, from which ``melodies`` can be made."""
        return "vdhmms" in self.scorers

    @property
    def labeller_in_use(self) -> Labelling | None:
        """The labeller, or ``None`` if recordings are labelled by searching for the classes' notes.

        From clips alone, a labeller finds fewer figures of several clear notes than a search does, and confuses those
        that differ by a quarter tone. So it is not used for such figures.
        """
        labeller = self.labeller
        # That of a version 3 file has another calibration, and is always used.
        is_from_clips = labeller is not None and labeller.from_clips and labeller.calibration == FROM_CLIPS
        return None if is_from_clips and self._has_clear_notes() else labeller

    def _has_clear_notes(self) -> bool:
        """Check whether every class has several pitches, and whether its examples agree closely."""
        if self.shapes is None:
            return False
        fewest_pitches = min(len(set(melody.pitches)) for melody in self.melodies())
        return fewest_pitches >= pinned.CLEAR_PITCHES and self.shapes.distinctness > pinned.CLEAR_DISTINCTNESS

    def melodies(self) -> list[Melody]:
        """Return each class's notes as a melody that is named after the class, for a search to look for."""
        vdhmms = self.scorers.get("vdhmms")
        if not isinstance(vdhmms, VdhmmScorer):
            raise InputError("this classifier's classes have no notes to search for; give it to `label` instead")
        return [model.melody(label, vdhmms.frontend) for label, model in zip(self.labels, vdhmms.models, strict=True)]

    def predict(self, location: Any, workspace: Workspace, threshold: float = THRESHOLD) -> Predictions:
        """Read the clips at ``location``, and classify them in blocks on the workers. See ``label_clips``.

        Raises:
            FileError: If none of them can be classified.
        """
        require_number("threshold", threshold, 0, 1)
        clips, skipped = read_clips(location, self.tracker, workspace)
        blocks = [clips[first : first + _CLIPS_PER_TASK] for first in range(0, len(clips), _CLIPS_PER_TASK)]
        jobs = [partial(self._predict_block, block, threshold) for block in blocks]
        outcomes = [outcome for block in run_jobs("Classifying", jobs, workspace) for outcome in block]
        predictions = [outcome for outcome in outcomes if isinstance(outcome, Prediction)]
        failures = [outcome for outcome in outcomes if isinstance(outcome, FileError)]
        if not predictions:
            raise failures[0]
        for failure in failures:
            logger.warning("skipped %s", failure)
        return Predictions(predictions, [*skipped, *failures])

    def can_score(self, clip: Clip) -> bool:
        return any(self.scorers[name].can_score(clip) for name in self.weights)

    def label_clips(
        self, clips: Sequence[Clip], device: torch.device, threshold: float = THRESHOLD
    ) -> list[Prediction]:
        """Predict each clip's class, which is the one with the highest score, and decide whether it is a match.

        It is a match if that class's VDHMM has a path through it, if at least a share ``threshold`` of the class's own
        clips would lie as far from its shapes, and if it is not nearer to the background. With no shapes, or for a clip
        with no pitch, ``match`` is ``None``.
        """
        scores, distances = self.judge(clips, device)
        predictions = []
        for at, clip in enumerate(clips):
            best = scores[at].argmax()
            match = None
            if self.shapes and distances is not None and clip.is_pitched:
                usual = share_beyond(self.shapes.deviations(distances)[at, best]) >= threshold
                has_path = bool(np.isfinite(scores[at, best]))
                match = has_path and usual and not self.is_background(clip, distances[at, best])
            predictions.append(Prediction.best_of(clip.name, self.labels, scores[at], match))
        return predictions

    def is_background(self, clip: Clip, distance: float) -> bool:
        """Check whether a clip is nearer to the background music than ``distance``, its distance from its class."""
        return self.background is not None and bool(self.background.distances([clip.pitch]).min() < distance)

    def judge(self, clips: Sequence[Clip], device: torch.device) -> Opinion:
        """Score each clip for each class, as the weighted sum of the scorers' scores."""
        needed = [name for name in self.scorers if name in self.weights or name == "shapes"]
        by_scorer = {name: scores_of(self.scorers[name], clips, len(self.labels), device) for name in needed}
        scores = np.zeros((len(clips), len(self.labels)))
        for name, weight in self.weights.items():
            scores += weight * by_scorer[name]
        return Opinion(scores, np.exp(-by_scorer["shapes"]) if self.shapes else None)

    def _predict_block(self, clips: list[Clip], threshold: float, device: torch.device) -> list[Prediction | FileError]:
        """Classify some clips together. If that fails, go through them one by one, so that only the bad ones fail."""
        try:
            for clip in clips:
                if not self.can_score(clip):
                    raise FileError(clip.name, _NO_PITCH)
            return list(self.label_clips(clips, device, threshold))
        except FileError as error:
            if len(clips) == 1:
                return [error]
        return [outcome for clip in clips for outcome in self._predict_block([clip], threshold, device)]
