"""From a classifier's examples to its labeller: the trials, the teaching, and the decoder's weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.learning.clips import Clip
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.inputs.choices import candidates
from melodyhmm.learning.labeller import Labeller
from melodyhmm.learning.network_training import Learning
from melodyhmm.learning.scorers import NetworkScorer, Scorer
from melodyhmm.learning.teaching import Teacher
from melodyhmm.learning.trials import Trial, best_trial
from melodyhmm.store.workspace import Workspace


@dataclass(eq=False)
class HeldOutScorer(Scorer):
    """Scores each example with the trial's network that never saw it.

    Attributes:
        by_fold: Each fold's network.
        folds: The fold of each example, by its file's name and its start. One that is missing was seen by neither.
    """

    by_fold: list[NetworkScorer]
    folds: dict[tuple[str, float], int]

    @classmethod
    def of(cls, trial: Trial) -> "HeldOutScorer":
        origins = [trial.corpus.origins[span] for span in trial.corpus.examples]
        folds = dict(zip(origins, trial.folds.tolist(), strict=True))
        return cls([NetworkScorer(ensemble) for ensemble in trial.ensembles], folds)

    def can_score(self, clip: Clip) -> bool:
        return self._fold_of(clip) >= 0 and self.by_fold[0].can_score(clip)

    def scores(self, clips: Sequence[Clip], device: torch.device) -> NDArray:
        rows: dict[int, NDArray] = {}
        for fold, scorer in enumerate(self.by_fold):
            numbers = [number for number, clip in enumerate(clips) if self._fold_of(clip) == fold]
            if numbers:
                rows.update(zip(numbers, scorer.scores([clips[number] for number in numbers], device), strict=True))
        return np.stack([rows[number] for number in range(len(clips))])

    def _fold_of(self, clip: Clip) -> int:
        return self.folds.get((clip.name, clip.start), 0)


class TrainedLabeller(NamedTuple):
    """A labeller, with what its trial can say about held-out examples. The F1 needs enough complete labels."""

    labeller: Labeller
    held_out_scorer: HeldOutScorer
    held_out_f1: float | None


def train_labeller(examples: Examples, learning: Learning, seed: int, workspace: Workspace) -> TrainedLabeller:
    """Choose the inputs, train the networks, and give the decoder the weights that were fitted in the trial."""
    count = sum(len(clips) for clips in examples.clips.values())
    in_recordings = sum(len(labelled.labels) for labelled in examples.recordings if labelled.complete)
    complete_seconds = examples.labelled_seconds if in_recordings == count else 0.0
    teacher = Teacher(learning, learning.steps_for(len(examples.clips), count, complete_seconds), seed, workspace)

    trial = best_trial(examples, candidates(learning.inputs, examples), teacher)
    labeller = teacher.labeller(trial.corpus)
    held_out_f1 = None
    if fitted := trial.fitted_decoder(seed):
        labeller.decoder.network.change = fitted.network.change
        held_out_f1 = trial.f1(fitted)
    return TrainedLabeller(labeller, HeldOutScorer.of(trial), held_out_f1)
