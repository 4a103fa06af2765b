"""How well does a model do on an annotated set?"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.evaluation.events import event_figures
from melodyhmm.evaluation.metrics import classification_figures, search_figures
from melodyhmm.evaluation.sets import SearchSet
from melodyhmm.io.labels.label import Label, class_name
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.examples import read_labelled
from melodyhmm.learning.model import committee_of
from melodyhmm.learning.trainer import ClassifierTrainer
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hits
from melodyhmm.runtime.compiling import compile_clock
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.query.reader import QueryReader
from melodyhmm.spans import Annotation
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.label import analyser_for, label
from melodyhmm.trainers import Trainer

logger = logging.getLogger(__name__)


@contextmanager
def _timed(times: dict[str, float], name: str) -> Iterator[None]:
    """Put the seconds that a step takes into ``times``.

    Compiling and loading kernels happens once in a process, whatever the set, so it is added up under a name of its
    own, which is kept last.
    """
    began = time.perf_counter()
    with compile_clock() as compiling:
        yield
    times[name] = max(time.perf_counter() - began - compiling.seconds, 1e-3)
    times["compile_seconds"] = times.pop("compile_seconds", 0.0) + compiling.seconds


def _rounded(times: dict[str, float]) -> dict[str, float]:
    return {name: round(seconds, 2) for name, seconds in times.items()}


def evaluate_search(
    annotated: SearchSet,
    reader: QueryReader,
    list_files: Callable[[], Listing],
    search: Callable[[Sequence[Melody]], Hits],
    seed: int,
) -> dict[str, Any]:
    """Search for a set's queries, and give the figures and the times.

    ``reader``, ``list_files`` and ``search`` are those of the set's open collection.
    """
    times: dict[str, float] = {}
    with _timed(times, "feature_seconds"):
        queries, _ = reader.melodies_of(annotated.queries)
        seconds = list_files().seconds
    melodies = [melody for melody in queries if melody.name in annotated.truth]
    if left_out := len(queries) - len(melodies):
        logger.warning("%d queries have no place in the truth, and are left out", left_out)
    with _timed(times, "search_seconds"):
        hits = search(melodies)
    return {
        **search_figures(annotated.judge(hits), seconds / 3600, seed),
        "audio_seconds": round(seconds, 1),
        **_rounded(times),
        "times_real_time": round(seconds * len(melodies) / times["search_seconds"]),
    }


def evaluate_classifier(
    trainer: Trainer, folder: Path, model: StagedModel, workspace: Workspace, seed: int
) -> dict[str, Any]:
    """Train on ``train/``. Then label the recordings of ``test/`` that have labels, or else classify its clips."""
    if not isinstance(trainer, ClassifierTrainer):
        raise InputError("model: a set of patterns needs a classifier; choose vdhmm or vdhmm_strict")
    labels = read_labelled(folder / "test", trainer.layout)  # first, so that a bad file is refused before training
    times: dict[str, float] = {}
    with _timed(times, "train_seconds"):
        committee = committee_of(trainer.train(folder / "train", workspace))
    if any(labels.values()):
        figures = _labelling_figures(committee, labels, model, workspace, times, seed)
    else:
        figures = _clip_figures(committee, folder / "test", workspace, times, seed)
    return figures | _rounded(times)


def _labelling_figures(
    committee: Committee,
    labels: dict[Path, list[Label]],
    model: StagedModel,
    workspace: Workspace,
    times: dict[str, float],
    seed: int,
) -> dict[str, Any]:
    """Label the recordings that have ``labels``, and give the event F1. Its time goes into ``times``."""
    with _timed(times, "test_seconds"):
        listing = workspace.collection(list(labels), analyser_for(committee, model)).require_usable()
        segments = label(committee, "", listing, model, None, workspace)
    found = [Annotation(segment.file, segment.start, segment.end, segment.label) for segment in segments]
    truth = [Annotation(str(path), row.start, row.end, row.text) for path, rows in labels.items() for row in rows]
    figures = event_figures(found, truth, seed)
    figures["each"] = {"f1": {name: row["f1"] for name, row in figures["classes"].items()}}
    return figures


def _clip_figures(
    committee: Committee, folder: Path, workspace: Workspace, times: dict[str, float], seed: int
) -> dict[str, Any]:
    """Classify the clips in a folder's subfolders, and give the accuracy. Its time goes into ``times``."""
    with _timed(times, "test_seconds"):
        predictions = committee.predict(folder, workspace)
    answers = {prediction.file: prediction.label for prediction in predictions}
    answers |= {problem.file: None for problem in predictions.skipped}  # which count as wrong
    pairs = []
    is_right = {}
    for file, predicted in answers.items():
        clip = Path(file).relative_to(folder)
        true = class_name(clip.parts[0])
        pairs.append((true, predicted))
        is_right[str(clip)] = float(true == predicted)
    if strangers := sorted({true for true, _ in pairs} - set(committee.labels)):
        raise FileError(folder, f"{printable(strangers[0])} is not a class of train/")
    return {
        "clips": len(pairs),
        **classification_figures(committee.labels, pairs, seed),
        "each": {"accuracy": is_right},
    }
