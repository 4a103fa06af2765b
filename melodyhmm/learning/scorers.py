"""The *scorers*: the models that each give a clip a score for every class. A classifier adds them up, with weights.

=============  ==========================================================================================
``vdhmms``     A variable-duration HMM of each class's intervals, as in the papers
``exemplars``  How well the clip's notes align with those of a class's own examples
``networks``   The labeller's networks, which hear the clip alone. Only these can score a clip with no pitch
``shapes``     How near the clip's pitch curve is to those of a class's own examples
=============  ==========================================================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.pattern import PatternModel, clip_lattice
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.learning import exemplars
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.shapes import Shapes


class Scorer(ABC):
    """One opinion of clips."""

    def can_score(self, clip: Clip) -> bool:
        return clip.is_pitched

    @abstractmethod
    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        """Score clips for which ``can_score`` holds, as ``[clips, classes]``. Higher is a better fit."""


@dataclass(eq=False)
class VdhmmScorer(Scorer):
    """Gives the log probability of the best path through each class's VDHMM, or minus infinity if there is none."""

    models: list[PatternModel]
    frontend: Quantiser

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        first = self.models[0]
        lattice = clip_lattice([clip.pitch for clip in clips], first.settings, self.frontend, first.step).to(device)
        return np.array([model.to(device).align(lattice).scores.tolist() for model in self.models]).T


@dataclass(eq=False)
class ExemplarScorer(Scorer):
    """Gives the likeness to each class's nearest exemplar. The attributes are as ``similarities`` takes them."""

    table: NDArray
    classes: int
    step: float
    apart: bool = True

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        pitches = [clip.pitch for clip in clips]
        return exemplars.similarities(self.table, self.classes, pitches, self.step, self.apart, device)


@dataclass(eq=False)
class ShapeScorer(Scorer):
    """Gives minus the log of the distance from each class's shapes."""

    shapes: Shapes

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        return -np.log(self.shapes.distances([clip.pitch for clip in clips]))


@dataclass(eq=False)
class NetworkScorer(Scorer):
    """Gives the networks' log probability of each class. It raises ``FileError`` if a clip lacks their inputs."""

    ensemble: Ensemble

    def can_score(self, clip: Clip) -> bool:
        return self.ensemble.inputs.name != "pitch" or not np.isnan(clip.pitch).all()

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        ensemble = self.ensemble.on(device)
        opinions = [ensemble.hear_clip(values) for values in ensemble.inputs.read_clips(clips)]
        return torch.stack(opinions).double().cpu().numpy()


def scores_of(scorer: Scorer, clips: Sequence[Clip], classes: int, device: torch.device) -> NDArray:
    """Score any clips, as ``[clips, classes]``. One that the scorer cannot score gets zeros, which favour no class."""
    scores = np.zeros((len(clips), classes))
    usable = [number for number, clip in enumerate(clips) if scorer.can_score(clip)]
    if usable:
        scores[usable] = scorer.scores([clips[number] for number in usable], device)
    return scores
