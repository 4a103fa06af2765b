"""Training a classifier from a folder of examples, with a cross-validated report."""

import logging
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.classify.class_fit import ClassFitter, FittedClass
from melodyhmm.classify.examples import Examples, read_examples
from melodyhmm.classify.exemplars import exemplar_table
from melodyhmm.classify.model import Classifier
from melodyhmm.classify.reestimation import Fitting
from melodyhmm.classify.shapes import fit_shapes
from melodyhmm.errors import InputError, printable, require_number
from melodyhmm.evaluation.metrics import classification_figures, confusion_table
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.melody import Melody
from melodyhmm.models.vdhmm.settings import PatternSettings
from melodyhmm.results.predictions import Prediction
from melodyhmm.store.workspace import Workspace
from melodyhmm.training.base import Report, Trainer

logger = logging.getLogger(__name__)


class _ClassTask(NamedTuple):
    label: str
    pitches: list[NDArray]
    prototype: Melody | None


@dataclass(kw_only=True)
class ClassifierTrainer(Trainer):
    """``exemplars`` clips a class are kept as notes. A perfect likeness to one earns ``exemplar_weight`` nats.

    ``shapes`` clips a class are kept as curves, which decide ``match``. The log of the distance from them costs
    ``shape_weight`` nats.
    """

    tracker: Analyser
    frontend: Quantiser
    settings: PatternSettings = field(default_factory=PatternSettings)
    fitting: Fitting = field(default_factory=Fitting)
    exemplars: int = 0
    exemplar_weight: float = 0.0
    shapes: int = 20
    shape_weight: float = 0.0
    folds: int = 5  # of cross-validation; 0 skips it
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in (("trainer.exemplars", self.exemplars), ("folds", self.folds), ("seed", self.seed)):
            require_number(name, value, 0, 2**32 - 1, whole=True)
        require_number("trainer.exemplar_weight", self.exemplar_weight, 0, 1e6)
        require_number("trainer.shapes", self.shapes, 2, 10_000, whole=True)
        require_number("trainer.shape_weight", self.shape_weight, 0, 1e6)
        if self.folds == 1:
            raise InputError("folds must be 2 or more, or 0 for no cross-validation")

    def train(self, examples: Path, workspace: Workspace) -> Classifier:
        return self.train_on(read_examples(examples, self.tracker, workspace), workspace)

    def train_on(self, examples: Examples, workspace: Workspace) -> Classifier:
        tasks = [
            _ClassTask(label, [clip.pitch for clip in clips], examples.prototypes.get(label))
            for label, clips in examples.clips.items()
        ]
        for task in tasks:
            if len(task.pitches) == 1:
                logger.warning(
                    "class %s has a single clip: its model is little more than that clip", printable(task.label)
                )
        fits = {}
        for task, fit in workspace.pool.as_finished(
            "Training", partial(workspace.placement.run, self._fit_class), tasks
        ):
            fits[task.label] = fit
            curve = " → ".join(f"{value:.1f}" for value in fit.history)
            logger.info("%s: log probability a clip, by iteration: %s", printable(task.label), curve)
            if fit.without_path:
                logger.warning(
                    "class %s: %d of %d clips fit no path, and were not used",
                    printable(task.label),
                    fit.without_path,
                    len(task.pitches),
                )
        classifier = self._assemble(tasks, fits)
        figures = {
            "classes": len(tasks),
            "clips": sum(len(task.pitches) for task in tasks),
            "patterns": classifier.patterns,
        }
        lines = [f"{printable(label)}: {notes}" for label, notes in classifier.patterns.items()]
        if validated := self._cross_validate(tasks, workspace):
            figures |= validated
            lines += [
                "",
                f"Cross-validated accuracy: {validated['accuracy']:.3f}",
                "",
                confusion_table(validated).rstrip(),
            ]
        curves = {task.label: fits[task.label].history for task in tasks}
        classifier.report = Report("\n".join(lines) + "\n", figures, curves, "log probability a clip, with the prior")
        return classifier

    def _fit_class(self, device: torch.device, task: _ClassTask) -> FittedClass:
        fitter = ClassFitter(self.settings, self.fitting, self.frontend, self.tracker.frame_seconds, self.seed, device)
        return fitter.fit(*task)

    def _assemble(self, tasks: list[_ClassTask], fits: dict[str, FittedClass]) -> Classifier:
        classes, step = [task.pitches for task in tasks], self.tracker.frame_seconds
        return Classifier(
            {task.label: fits[task.label].model for task in tasks},
            self.frontend,
            self.tracker,
            exemplar_table(classes, step, self.exemplars, self.seed),
            self.exemplar_weight,
            _shapes=fit_shapes(classes, step, self.shapes, self.seed),
            _shape_weight=self.shape_weight,
        )

    def _cross_validate(self, tasks: list[_ClassTask], workspace: Workspace) -> dict | None:
        folds = min(self.folds, max(len(task.pitches) for task in tasks))
        if folds < 2:
            return None
        work = partial(workspace.placement.run, partial(self._validate_fold, tasks, folds))
        results = dict(workspace.pool.as_finished("Cross-validating", work, range(folds)))
        pairs = [pair for fold in range(folds) for pair in results[fold]]
        return classification_figures([task.label for task in tasks], pairs, self.seed) if pairs else None

    def _validate_fold(
        self, tasks: list[_ClassTask], folds: int, device: torch.device, fold: int
    ) -> list[tuple[str, str | None]]:
        """The true and predicted label of each clip that this fold holds out. A class's only clip is never held out."""
        kept, held = [], []
        for task in tasks:
            fold_of = np.random.default_rng(self.seed).permutation(len(task.pitches)) % folds
            out = (fold_of == fold) & (len(task.pitches) > 1)
            kept.append(
                task._replace(pitches=[pitch for pitch, is_out in zip(task.pitches, out, strict=True) if not is_out])
            )
            held += [(task.label, pitch) for pitch, is_out in zip(task.pitches, out, strict=True) if is_out]
        try:
            classifier = self._assemble(kept, {task.label: self._fit_class(device, task) for task in kept})
        except InputError:  # the fold took away the only clip that could be a prototype
            return []
        scores = classifier._judge([pitch for _, pitch in held], device).scores
        return [
            (label, Prediction.best_of("", classifier.labels, row).label)
            for (label, _), row in zip(held, scores, strict=True)
        ]
