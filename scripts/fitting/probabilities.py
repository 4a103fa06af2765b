"""Fit the weights that turn a labeller's proposal into a segment's ``probability``, and check that it is honest."""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

import melodyhmm
from melodyhmm.config.keywords import configure
from melodyhmm.evaluation.events import verdicts
from melodyhmm.features.analyser import Tracker
from melodyhmm.jobs import trainer_for, workspace_for
from melodyhmm.learning.examples import Layout, read_examples
from melodyhmm.learning.labeller import FROM_CLIPS, FROM_COMPLETE_LABELS, FROM_FEW_LABELS
from melodyhmm.learning.model import committee_of
from melodyhmm.learning.trainer import ClassifierTrainer
from melodyhmm.spans import Annotation
from melodyhmm.tasks.label import calibration_group, propose
from scripts.fitting.performers import Marker, Settings, machine_settings, read_truth

_CLIPS_A_CLASS = 10
_LEAST_LIKENESS = 0.5  # a proposal with less is ruled out by its shape, whatever the weights, so they do not fit it
_NEWTON_STEPS = 20
_BAND_EDGES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95)  # the least probability in each band


class JudgedProposals(NamedTuple):
    """One classifier's proposals in recordings that are new to it.

    Attributes:
        names: The names of the features, which are those of their weights.
        features: ``[proposals, features]``.
        likeness: ``[proposals]``, the factor on each one's probability.
        right: ``[proposals]`` booleans.
    """

    names: list[str]
    features: NDArray
    likeness: NDArray
    right: NDArray

    def probabilities(self, weights: dict[str, float]) -> NDArray:
        return self.likeness * expit(self.features @ [weights[name] for name in self.names])


def _train_on_complete_labels(folder: Path, settings: Settings) -> melodyhmm.Classifier:
    return melodyhmm.train(folder, unlabelled="none", **settings)


def _train_on_few_labels(folder: Path, settings: Settings) -> melodyhmm.Classifier:
    with TemporaryDirectory() as scratch:
        marker = Marker(folder, Path(scratch))
        marker.mark_a_few(settings.get("seed", 0))
        return marker.train(settings)


def _train_on_clips(folder: Path, settings: Settings) -> melodyhmm.Classifier:
    """Cut some labels of each class out as clips, and train without the recordings that they came from."""
    config, _ = configure("train", dict(settings))
    trainer = trainer_for(config)
    assert isinstance(trainer, ClassifierTrainer)
    layout = Layout(labels_a_class=trainer.layout.labels_a_class or _CLIPS_A_CLASS)
    with workspace_for(config) as workspace:
        examples = read_examples(folder, trainer.tracker, workspace, layout, trainer.seed)
        return trainer.train_on(examples._replace(recordings=[]), workspace)


# For each group of weights, how to train one of its classifiers on a folder of completely labelled recordings.
TRAININGS: dict[str, Callable[[Path, Settings], melodyhmm.Classifier]] = {
    FROM_COMPLETE_LABELS: _train_on_complete_labels,
    FROM_FEW_LABELS: _train_on_few_labels,
    FROM_CLIPS: _train_on_clips,
}


def judge_proposals(classifier: melodyhmm.Classifier, group: str, folder: Path, settings: Settings) -> JudgedProposals:
    """Let a classifier of a ``group`` propose segments in a folder of labelled recordings, and judge each of them."""
    committee = committee_of(classifier)
    if calibration_group(committee) != group:
        raise SystemExit(f"the classifier for {folder} is of the group {calibration_group(committee)}, not {group}")
    truth = read_truth(folder)
    with melodyhmm.Collection(folder, tracker=cast(Tracker, committee.tracker), **machine_settings(settings)) as music:
        by_recording, _ = propose(committee, music._open.listing(), music._open.setup.model, music._open.workspace)
    proposals = [proposal for own in by_recording.values() for proposal in own]
    if not proposals:
        raise SystemExit(f"the classifier proposes nothing in {folder}")
    found = [Annotation(own.file, own.start, own.end, committee.labels[own.kind]) for own in proposals]
    return JudgedProposals(
        names=list(proposals[0].features),
        features=np.array([list(proposal.features.values()) for proposal in proposals]),
        likeness=np.array([proposal.likeness for proposal in proposals]),
        right=np.array(verdicts(found, truth)),
    )


def fitted_probability(performers: Sequence[JudgedProposals]) -> dict[str, float]:
    """Fit a logistic regression by Newton's method, with a light ridge.

    Every performer counts equally, or a bird's thousands of syllables would settle the weights for all.
    """
    masks = [own.likeness > _LEAST_LIKENESS for own in performers]
    features = np.concatenate([own.features[mask] for own, mask in zip(performers, masks, strict=True)])
    right = np.concatenate([own.right[mask] for own, mask in zip(performers, masks, strict=True)])
    counts = np.array([mask.sum() for mask in masks])
    importance = np.repeat(counts.mean() / counts.clip(min=1), counts)

    weights = np.zeros(features.shape[1])
    for _ in range(_NEWTON_STEPS):
        shares = expit(features @ weights)
        slope = features.T @ (importance * (right - shares)) - weights
        curvature = (features.T * importance * shares * (1 - shares)) @ features + np.eye(len(weights))
        weights += np.linalg.solve(curvature, slope)
    return dict(zip(performers[0].names, weights.tolist(), strict=True))


def held_out_check(performers: dict[str, JudgedProposals]) -> str:
    """Tabulate how honest each performer's probabilities are under weights that were fitted to the others alone."""
    lines = ["Each performer, by a fit without that performer:", f"{'':28}probability  right  count"]
    probabilities = []
    for name, own in performers.items():
        others = [judged for other, judged in performers.items() if other != name]
        probabilities.append(own.probabilities(fitted_probability(others)))
        lines += _bands(name, probabilities[-1], own.right)
    right = np.concatenate([own.right for own in performers.values()])
    return "\n".join(lines + _bands("all", np.concatenate(probabilities), right))


def reliability(performers: Sequence[JudgedProposals], weights: dict[str, float]) -> str:
    """Tabulate how honest the probabilities of all the performers are under some weights."""
    probabilities = np.concatenate([own.probabilities(weights) for own in performers])
    right = np.concatenate([own.right for own in performers])
    return "\n".join([f"Brier score {np.mean((probabilities - right) ** 2):.4f}", *_bands("all", probabilities, right)])


def _bands(name: str, probabilities: NDArray, right: NDArray) -> list[str]:
    """Make a row for each band of probability: its proposals' mean probability, the share right, and their count."""
    bands = np.digitize(probabilities, _BAND_EDGES) - 1
    rows = []
    for band in np.unique(bands):
        inside = bands == band
        figures = f"{probabilities[inside].mean():11.2f}  {right[inside].mean():5.2f}  {inside.sum():5}"
        rows.append(f"{name:17} from {_BAND_EDGES[band]:.2f} {figures}")
    return rows
