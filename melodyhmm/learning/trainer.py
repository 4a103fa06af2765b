"""Training a classifier from a folder of examples, with a cross-validated report."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.learning.class_fit import ClassFitter, FittedClass
from melodyhmm.learning.clip_opinion import ClipOpinion, clip_table
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.examples import Examples, Layout, background_clips, read_examples
from melodyhmm.learning.exemplars import exemplar_table
from melodyhmm.learning.labelling_fit import LabellerPlan
from melodyhmm.learning.model import Classifier
from melodyhmm.learning.network_training import Learning, fit_clip_network
from melodyhmm.learning.reestimation import Fitting
from melodyhmm.learning.shapes import Shapes, fit_shapes
from melodyhmm.learning.validation import Verdict, folds_of, report_of, verdicts_on
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Trainer

Job = Callable[[torch.device], Any]
Jobs = dict[tuple[str, object], Job]  # by kind and name; the longest come first, so that the workers end together
_MOST_CLIP_WEIGHT = 100.0
_STRICT_DISCOUNT = 0.7  # where the examples agree closely, their shapes are finer than a network
_FEWEST_PITCHES, _DISTINCT = 3, 2.5  # of a class; and spreads of the decoys
_IN_A_FOLD = 0.4  # of a clip network's steps
logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class ClassifierTrainer(Trainer):
    """``exemplars`` clips a class are kept as notes. A perfect likeness to one earns ``exemplar_weight`` nats.

    ``shapes`` clips a class are kept as curves, which decide ``match``. The log of the distance from them costs
    ``shape_weight`` nats. Without ``learning`` there are no networks, and so there is no labeller.
    """

    tracker: Analyser
    frontend: Quantiser
    settings: PatternSettings = field(default_factory=PatternSettings)
    fitting: Fitting = field(default_factory=Fitting)
    learning: Learning | None = None
    exemplars: int = 0
    exemplar_weight: float = 0.0
    shapes: int = 20
    shape_weight: float = 0.0
    folds: int = 5  # of cross-validation; 0 skips it
    seed: int = 0
    layout: Layout = field(default_factory=Layout, init=False)

    def __post_init__(self) -> None:
        for name, value in (("trainer.exemplars", self.exemplars), ("folds", self.folds), ("seed", self.seed)):
            require_number(name, value, 0, 2**32 - 1, whole=True)
        require_number("trainer.exemplar_weight", self.exemplar_weight, 0, 1e6)
        require_number("trainer.shapes", self.shapes, 2, 10_000, whole=True)
        require_number("trainer.shape_weight", self.shape_weight, 0, 1e6)
        if self.folds == 1:
            raise InputError("folds must be 2 or more, or 0 for no cross-validation")

    def train(self, examples: Path, workspace: Workspace) -> Classifier:
        return self.train_on(read_examples(examples, self.tracker, workspace, self.layout, self.seed), workspace)

    def train_on(self, examples: Examples, workspace: Workspace) -> Classifier:
        for label in (label for label, clips in examples.clips.items() if len(clips) == 1):
            logger.warning("class %s has a single clip: its model is little more than that clip", printable(label))
        done = _run_all("Training", self._pattern_jobs(examples), workspace)
        committee, fits = self._assemble(examples, done), {}
        plan = LabellerPlan.of(examples, self.learning, self.seed) if self.learning else None
        plan = None if plan and plan.from_clips and _is_found_by_search(committee) else plan
        jobs: Jobs = {("frames", at): job for at, job in enumerate(plan.jobs() if plan else [])}
        jobs |= self._clip_jobs(examples, self.learning)
        for at, fold in enumerate(folds_of(examples._replace(recordings=[], background=[]), self.folds, self.seed)):
            jobs["fold", at] = partial(self._validate, *fold)
        done |= _run_all("Learning and cross-validating", jobs, workspace)
        self._add_clip_opinion(committee, examples, self.learning, done)
        committee.labeller = plan.labeller(_results(done, "frames")) if plan and plan.networks else None
        if committee.shapes and (others := background_clips(examples, self.seed)):
            committee.background = committee.shapes.of_others([clip.pitch for clip in others])
        for label, clips in examples.clips.items():
            fits[label] = (fit := done["class", label]).history
            curve = " → ".join(f"{value:.1f}" for value in fit.history)
            logger.info("%s: log probability a clip, by iteration: %s", printable(label), curve)
            if fit.without_path:
                unused = f"{fit.without_path} of {len(clips)} clips fit no path, and were not used"
                logger.warning("class %s: %s", printable(label), unused)
        verdicts = [verdict for fold in _results(done, "fold") for verdict in fold]
        classifier = Classifier(committee)
        classifier.report = report_of(examples, classifier.patterns, verdicts, fits, self.seed)
        return classifier

    def _pattern_jobs(self, examples: Examples) -> Jobs:
        pitches = {label: [clip.pitch for clip in members] for label, members in examples.clips.items()}
        jobs: Jobs = {("shapes", 0): partial(self._fit_shapes, list(pitches.values()))}
        for label, members in pitches.items():
            jobs["class", label] = partial(self._fit_class, label, members, examples.prototypes.get(label))
        return jobs

    def _clip_jobs(self, examples: Examples, learning: Learning | None) -> Jobs:
        if not (learning and self._clip_weight(examples, learning)):
            return {}
        curves, log_lengths = clip_table(_all_clips(examples))
        wanted = torch.tensor([kind for kind, members in enumerate(examples.clips.values()) for _ in members])
        fit = partial(
            fit_clip_network,
            curves,
            log_lengths - log_lengths.mean(),
            wanted,
            learning.steps_for(len(wanted), examples.labelled_seconds),
        )
        # With labelled recordings, most of the time goes to the labeller.
        count = -(-learning.clip_networks // (4 if examples.labelled_seconds else 1))
        return {("clips", at): partial(fit, seed=1000 * self.seed + at) for at in range(count)}

    def _fit_class(self, label: str, pitches: list, prototype: Any, device: torch.device) -> FittedClass:
        fitter = ClassFitter(self.settings, self.fitting, self.frontend, self.tracker.frame_seconds, self.seed, device)
        return fitter.fit(label, pitches, prototype)

    def _fit_shapes(self, classes: list[list], _: torch.device) -> Shapes:
        return fit_shapes(classes, self.tracker.frame_seconds, self.shapes, self.seed)

    def _clip_weight(self, examples: Examples, learning: Learning) -> float:
        usual = np.mean([len(clips) for clips in examples.clips.values()])
        return float(np.clip(learning.clip_weight * (usual - learning.few_clips), 0, _MOST_CLIP_WEIGHT))

    def _assemble(self, examples: Examples, done: dict) -> Committee:
        classes, shapes = [[clip.pitch for clip in clips] for clips in examples.clips.values()], done["shapes", 0]
        return Committee(
            {label: done["class", label].model for label in examples.clips},
            self.frontend,
            self.tracker,
            exemplar_table(classes, self.tracker.frame_seconds, self.exemplars, self.seed),
            self.exemplar_weight,
            shapes=shapes,
            shape_weight=self.shape_weight,
        )

    def _add_clip_opinion(
        self, committee: Committee, examples: Examples, learning: Learning | None, done: dict
    ) -> None:
        if learning and committee.shapes and (networks := _results(done, "clips")):
            weight = self._clip_weight(examples, learning) * (1 - _STRICT_DISCOUNT * committee.shapes.strictness)
            log_length = float(clip_table(_all_clips(examples))[1].mean())
            committee.clip_opinion = ClipOpinion(nn.ModuleList(networks), log_length, examples.dynamics, weight)

    def _validate(self, kept: Examples, held: list[tuple[str, Clip]], device: torch.device) -> list[Verdict]:
        """A fold's classifier has one clip network, briefly trained, so its accuracy errs on the low side."""
        if learning := self.learning:
            steps, networks = learning.steps_an_example * _IN_A_FOLD, min(1, learning.clip_networks)
            learning = replace(
                learning, clip_networks=networks, steps_an_example=steps, clip_weight=learning.clip_weight / 4
            )
        done = {key: job(device) for key, job in (self._pattern_jobs(kept) | self._clip_jobs(kept, learning)).items()}
        committee = self._assemble(kept, done)
        self._add_clip_opinion(committee, kept, learning, done)
        return verdicts_on(committee, held, device)


def _is_found_by_search(committee: Committee) -> bool:
    """Figures of several clear notes are. From clips alone, a labeller finds fewer of those in real music."""
    fewest = min(len(set(melody.pitches)) for melody in committee.melodies())
    return fewest >= _FEWEST_PITCHES and committee.shapes is not None and committee.shapes.distinctness > _DISTINCT


def _run_all(stage: str, jobs: Jobs, workspace: Workspace) -> dict:
    work = partial(workspace.placement.run, _run)
    return {key: result for (key, _), result in workspace.pool.as_finished(stage, work, list(jobs.items()))}


def _run(device: torch.device, named: tuple[object, Job]) -> Any:
    return named[1](device)


def _results(done: dict, kind: str) -> list:
    return [done[key] for key in sorted(key for key in done if key[0] == kind)]


def _all_clips(examples: Examples) -> list[Clip]:
    return [clip for clips in examples.clips.values() for clip in clips]
