"""Training a classifier from a folder of examples: its scorers, their weights, its labeller, and a report."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.learning.class_fit import ClassFitter, FittedClass
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.examples import Examples, Layout, background_clips, read_examples
from melodyhmm.learning.exemplars import exemplar_table
from melodyhmm.learning.inputs.choices import require_pitch
from melodyhmm.learning.labeller_training import TrainedLabeller, train_labeller
from melodyhmm.learning.model import Classifier
from melodyhmm.learning.network_training import Learning
from melodyhmm.learning.reestimation import Fitting
from melodyhmm.learning.scorer_weights import fitted_weights
from melodyhmm.learning.scorers import ExemplarScorer, NetworkScorer, Scorer, ShapeScorer, VdhmmScorer, scores_of
from melodyhmm.learning.shapes import fit_shapes
from melodyhmm.learning.validation import Verdict, folds_of, report_of, verdicts_on
from melodyhmm.learning.work import run_jobs
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Report, Trainer

_MOST_NETWORK_WEIGHT = 100.0  # nats
_STRICT_DISCOUNT = 0.7  # where the examples agree closely, their shapes are finer than a network
_PITCHED_SHARE = 0.5  # of each class's clips; with fewer that have a pitch, no scorer reads the pitch curve
_FEWEST_TO_WEIGH = 40  # clips; fewer leave the scorers' weights as they are configured
_MOST_TO_WEIGH = 150  # clips, in each of two folds
ClassifiedClips = list[tuple[str, Clip]]  # clips, each with its class
logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class ClassifierTrainer(Trainer):
    """Trains a classifier. ``scorers.py`` explains the scorers, of which a weight of 0 leaves one out.

    Attributes:
        tracker: Hears the examples.
        frontend: Quantises pitches for the VDHMMs.
        settings: The structure of the VDHMMs.
        fitting: Their Viterbi re-estimation.
        learning: The networks' training. Without it there are none, and so there is no labeller.
        vdhmm_weight: The weight of the VDHMMs' log probability.
        exemplars: The most clips of a class that are kept as notes.
        exemplar_weight: The nats that a perfect likeness to one of them earns.
        shapes: The most clips of a class that are kept as curves, which decide ``match``.
        shape_weight: The nats that the log of the distance from them costs.
        fit_weights: Whether to fit the weights to held-out examples. The configured ones are then the prior.
        folds: Those of the report's cross-validation; 0 skips it.
        seed: Of every random draw.
        layout: Where the examples are, and how to take them.
    """

    tracker: Analyser
    frontend: Quantiser
    settings: PatternSettings = field(default_factory=PatternSettings)
    fitting: Fitting = field(default_factory=Fitting)
    learning: Learning | None = None
    vdhmm_weight: float = 1.0
    exemplars: int = 0
    exemplar_weight: float = 0.0
    shapes: int = 20
    shape_weight: float = 0.0
    fit_weights: bool = True
    folds: int = 5
    seed: int = 0
    layout: Layout = field(default_factory=Layout, init=False)

    def __post_init__(self) -> None:
        for name, value in (("trainer.exemplars", self.exemplars), ("folds", self.folds), ("seed", self.seed)):
            require_number(name, value, 0, 2**32 - 1, whole=True)
        for name in ("vdhmm_weight", "exemplar_weight", "shape_weight"):
            require_number(f"trainer.{name}", getattr(self, name), 0, 1e6)
        require_number("trainer.shapes", self.shapes, 2, 10_000, whole=True)
        if self.folds == 1:
            raise InputError("folds must be 2 or more, or 0 for no cross-validation")

    def train(self, examples: Path, workspace: Workspace) -> Classifier:
        return self.train_on(read_examples(examples, self.tracker, workspace, self.layout, self.seed), workspace)

    def train_on(self, examples: Examples, workspace: Workspace) -> Classifier:
        """Train the labeller and then the scorers on examples that have been read, and cross-validate them."""
        for label, clips in examples.clips.items():
            if len(clips) == 1:
                logger.warning("class %s has a single clip: its model is little more than that clip", printable(label))
        trained = None
        if self.learning and self.learning.frame_networks:
            trained = train_labeller(examples, self.learning, self.seed, workspace)
        elif not _are_pitched(examples):
            require_pitch(examples)
            raise InputError("the examples are too brief for a VDHMM, which needs 0.1 s of pitch; train networks too")

        committee, fits = self._committee(examples, trained, workspace)
        for label, fit in fits.items():
            _log_fit(label, fit, len(examples.clips[label]))
        jobs = [
            partial(self._validate, committee, trained, *fold) for fold in folds_of(examples, self.folds, self.seed)
        ]
        verdicts = [verdict for fold in run_jobs("Cross-validating", jobs, workspace) for verdict in fold]
        classifier = Classifier(committee)
        curves = {label: fit.history for label, fit in fits.items()}
        classifier.report = report_of(examples, classifier.patterns, verdicts, curves, self.seed)
        _add_to_report(classifier.report, committee, trained)
        return classifier

    def _committee(
        self, examples: Examples, trained: TrainedLabeller | None, workspace: Workspace
    ) -> tuple[Committee, dict[str, FittedClass]]:
        """Fit the scorers that read the pitch, and weigh them with the networks. Give each class's VDHMM too."""
        committee = Committee(list(examples.clips), self.tracker, scorers={}, weights={})
        fits = {}
        if _are_pitched(examples):
            jobs = [partial(self._fit_class, examples, label) for label in examples.clips]
            fits = dict(zip(examples.clips, run_jobs("Re-estimating", jobs, workspace), strict=True))
            committee.scorers = self._pitch_scorers(examples, list(fits.values()))
        if committee.shapes:
            others = background_clips(examples, self.seed)
            if others:
                committee.background = committee.shapes.of_others([clip.pitch for clip in others])
        if trained and self.learning:
            committee.labeller = trained.labeller
            ensemble = trained.labeller.ensemble
            if networks := ensemble.networks[: self.learning.clip_networks]:
                committee.scorers["networks"] = NetworkScorer(replace(ensemble, networks=networks))
        committee.weights = self._configured_weights(examples, committee)
        if self.fit_weights and len(committee.weights) > 1 and len(committee.labels) > 1:
            committee.weights = self._fitted_weights(examples, committee.weights, trained, workspace)
        return committee, fits

    def _fit_class(self, examples: Examples, label: str, device: torch.device) -> FittedClass:
        fitter = ClassFitter(self.settings, self.fitting, self.frontend, self.tracker.frame_seconds, self.seed, device)
        return fitter.fit(label, _pitches_of(examples.clips[label]), examples.prototypes.get(label))

    def _pitch_scorers(self, examples: Examples, fits: list[FittedClass]) -> dict[str, Scorer]:
        step = self.tracker.frame_seconds
        pitches = [_pitches_of(clips) for clips in examples.clips.values()]
        return {
            "vdhmms": VdhmmScorer([fit.model for fit in fits], self.frontend),
            "exemplars": ExemplarScorer(exemplar_table(pitches, step, self.exemplars, self.seed), len(pitches), step),
            "shapes": ShapeScorer(fit_shapes(pitches, step, self.shapes, self.seed)),
        }

    def _configured_weights(self, examples: Examples, committee: Committee) -> dict[str, float]:
        """Give the weights of the scorers that take part, before they are fitted."""
        weights = {
            "vdhmms": self.vdhmm_weight,
            "exemplars": self.exemplar_weight,
            "networks": self._network_weight(examples, committee),
            "shapes": self.shape_weight,
        }
        weights = {name: float(weight) for name, weight in weights.items() if weight and name in committee.scorers}
        if not weights:
            raise InputError(
                "no scorer is left to classify clips; give one a weight, or trainer.learning.clip_networks"
            )
        return weights

    def _network_weight(self, examples: Examples, committee: Committee) -> float:
        """Weigh the networks by the examples that they had, unless they hear something that no other scorer does."""
        scorer = committee.scorers.get("networks")
        if not isinstance(scorer, NetworkScorer) or self.learning is None:
            return 0.0
        has_rivals = self.vdhmm_weight or self.exemplar_weight or self.shape_weight
        if scorer.ensemble.inputs.name != "pitch" or committee.shapes is None or not has_rivals:
            return _MOST_NETWORK_WEIGHT
        usual = np.mean([len(clips) for clips in examples.clips.values()])
        weight = np.clip(self.learning.clip_weight * (usual - self.learning.few_clips), 0, _MOST_NETWORK_WEIGHT)
        return float(weight * (1 - _STRICT_DISCOUNT * committee.shapes.strictness))

    def _fitted_weights(
        self, examples: Examples, weights: dict[str, float], trained: TrainedLabeller | None, workspace: Workspace
    ) -> dict[str, float]:
        """Fit the weights to scores of clips that the scorers never saw, from two folds."""
        random = np.random.default_rng(self.seed)
        jobs = []
        truth = []
        for kept, held in folds_of(examples, 2, self.seed):
            sample = [held[number] for number in random.permutation(len(held))[:_MOST_TO_WEIGH]]
            if _are_pitched(kept):
                jobs.append(partial(self._held_out_scores, list(weights), trained, kept, sample))
                truth += [list(examples.clips).index(label) for label, _ in sample]
        if len(truth) < _FEWEST_TO_WEIGH:
            return weights
        by_fold = run_jobs("Weighing the scorers", jobs, workspace)
        scores = {name: np.concatenate([fold[name] for fold in by_fold]) for name in weights}
        return fitted_weights(weights, scores, np.array(truth))

    def _held_out_scores(
        self,
        names: list[str],
        trained: TrainedLabeller | None,
        kept: Examples,
        held: ClassifiedClips,
        device: torch.device,
    ) -> dict[str, NDArray]:
        scorers = self._scorers_of_fold(trained, kept, device)
        clips = [clip for _, clip in held]
        return {name: scores_of(scorers[name], clips, len(kept.clips), device) for name in names}

    def _validate(
        self,
        committee: Committee,
        trained: TrainedLabeller | None,
        kept: Examples,
        held: ClassifiedClips,
        device: torch.device,
    ) -> list[Verdict]:
        """Classify a fold's clips with the committee's weights, and with scorers that never saw them."""
        scorers = self._scorers_of_fold(trained, kept, device)
        weights = {name: weight for name, weight in committee.weights.items() if name in scorers}
        fold = Committee(committee.labels, self.tracker, scorers, weights)
        return verdicts_on(fold, [(label, clip) for label, clip in held if fold.can_score(clip)], device)

    def _scorers_of_fold(
        self, trained: TrainedLabeller | None, kept: Examples, device: torch.device
    ) -> dict[str, Scorer]:
        """Fit the pitch scorers to the examples that a fold keeps. The networks have held the others out already."""
        scorers = {}
        if _are_pitched(kept):
            scorers = self._pitch_scorers(kept, [self._fit_class(kept, label, device) for label in kept.clips])
        if trained:
            scorers["networks"] = trained.held_out
        return scorers


def _pitches_of(clips: list[Clip]) -> list[NDArray]:
    return [clip.pitch for clip in clips if clip.is_pitched]


def _are_pitched(examples: Examples) -> bool:
    """Check whether every class has pitch enough for the scorers that read it."""
    return all(len(_pitches_of(clips)) >= _PITCHED_SHARE * len(clips) for clips in examples.clips.values())


def _log_fit(label: str, fit: FittedClass, clips: int) -> None:
    curve = " → ".join(f"{value:.1f}" for value in fit.history)
    logger.info("%s: log probability a clip, by iteration: %s", printable(label), curve)
    if fit.without_path:
        logger.warning(
            "class %s: %d of %d clips fit no path, and were not used", printable(label), fit.without_path, clips
        )


def _add_to_report(report: Report, committee: Committee, trained: TrainedLabeller | None) -> None:
    """Say what the networks read, how well they label held-out music, and how the scorers are weighed."""
    lines = []
    if trained:
        report.figures["inputs"] = trained.labeller.ensemble.inputs.name
        lines.append(f"The networks read: {report.figures['inputs']}")
    if trained and trained.held_out_f1 is not None:
        report.figures["held_out_f1"] = round(trained.held_out_f1, 3)
        lines.append(f"Event F1 of single networks on held-out labels: {trained.held_out_f1:.3f}")
    if trained and trained.class_results:
        report.figures["held_out"] = {name: result._asdict() for name, result in trained.class_results.items()}
    report.figures["weights"] = committee.weights
    weights = ", ".join(f"{name} {weight:.3g}" for name, weight in committee.weights.items())
    lines.append(f"Weights in a clip's score: {weights}")
    report.text += "\n" + "\n".join(lines) + "\n"
