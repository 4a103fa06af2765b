"""Measure a search model or a classifier on an annotated set. The *figures* are the metrics, such as ``map``."""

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
    """Time the enclosed block, and store its seconds as ``times[name]``.

    Compiling and loading kernels happens once in a process, whatever the set. That time is therefore taken off, and
    added to ``times["compile_seconds"]``, which is kept as the last key.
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
    """Search for a set's queries, and measure the hits against its truth. Queries with no truth are left out.

    Args:
        annotated: the set.
        reader: turns the set's query files into melodies.
        list_files: lists the set's collection, and extracts any features that the index lacks.
        search: searches that collection.
        seed: for the resampling that gives the figures' intervals.

    Returns:
        The figures of ``search_figures``, the collection's length and each step's time in seconds, and
        ``times_real_time``: the seconds of music that one query gets through in a second.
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
    """Train a classifier on a set's ``train/`` folder, and measure it on ``test/``.

    If ``test/`` has labelled recordings, they are labelled and scored by event F1. Otherwise its subfolders hold clips
    of each class, which are classified and scored by accuracy.

    Args:
        trainer: must be a classifier's.
        folder: the set.
        model: the search model, for a classifier that labels by searching.
        workspace: the index, the device and the workers.
        seed: for the resampling that gives the figures' intervals.

    Returns:
        The figures, and each step's time in seconds.
    """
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
    """Label the test recordings with a trained classifier (``committee``), and return the figures of event F1.

    ``labels`` has each recording's true labels. The time taken is stored as ``times["test_seconds"]``.
    """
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
    """Classify the clips in a folder with a trained classifier (``committee``), and return the figures of accuracy.

    A clip's true class is the name of its subfolder. The time taken is stored as ``times["test_seconds"]``.
    """
    with _timed(times, "test_seconds"):
        predictions = committee.predict(folder, workspace)
    answers = {prediction.file: prediction.label for prediction in predictions}
    answers |= {problem.file: None for problem in predictions.skipped}  # an unreadable clip counts as wrong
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
