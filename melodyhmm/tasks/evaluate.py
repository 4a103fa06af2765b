"""How well does a model do on an annotated set?"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.evaluation.events import Event, event_figures
from melodyhmm.evaluation.metrics import classification_figures, search_figures
from melodyhmm.evaluation.sets import SearchSet
from melodyhmm.io.labels.label import class_name
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hits
from melodyhmm.runtime.compiling import compile_clock
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace

if TYPE_CHECKING:
    from melodyhmm.trainers import Trainer

logger = logging.getLogger(__name__)


@contextmanager
def _timed(times: dict[str, float], name: str) -> Iterator[None]:
    """Compiling and loading kernels happens once in a process, whatever the set, so it is counted apart."""
    began = time.perf_counter()
    with compile_clock() as compiling:
        yield
    times[name] = max(time.perf_counter() - began - compiling.seconds, 1e-3)
    times["compile_seconds"] = times.pop("compile_seconds", 0.0) + compiling.seconds


def evaluate_search(
    annotated: SearchSet,
    read: Callable[[Any], list[Melody]],
    listed: Callable[[], Listing],
    search: Callable[[Sequence[Melody]], Hits],
    seed: int,
) -> dict[str, Any]:
    """``read``, ``listed`` and ``search`` are those of the set's open collection."""
    times = dict[str, float]()
    with _timed(times, "feature_seconds"):
        melodies, seconds = read(annotated.queries), listed().seconds
    if left_out := sum(melody.name not in annotated.truth for melody in melodies):
        logger.warning("%d queries have no place in the truth, and are left out", left_out)
    melodies = [melody for melody in melodies if melody.name in annotated.truth]
    with _timed(times, "search_seconds"):
        hits = search(melodies)
    return search_figures(annotated.judge(hits), seconds / 3600, seed) | {
        "audio_seconds": round(seconds, 1),
        **{name: round(spent, 2) for name, spent in times.items()},
        "times_real_time": round(seconds * len(melodies) / times["search_seconds"]),
    }


def evaluate_classifier(
    trainer: "Trainer", folder: Path, model: StagedModel, workspace: Workspace, seed: int
) -> dict[str, Any]:
    """Train on ``train/``. Then label the recordings of ``test/`` that have labels, or else classify its clips."""
    from melodyhmm.learning.examples import read_labelled
    from melodyhmm.learning.model import committee_of
    from melodyhmm.learning.trainer import ClassifierTrainer

    if not isinstance(trainer, ClassifierTrainer):
        raise InputError("model: a set of patterns needs a classifier; choose vdhmm or vdhmm_strict")
    times: dict[str, float] = {}
    labels = read_labelled(folder / "test", trainer.layout)
    with _timed(times, "train_seconds"):
        committee = committee_of(trainer.train(folder / "train", workspace))
    if truth := [Event(str(path), own.start, own.end, own.text) for path, rows in labels.items() for own in rows]:
        from melodyhmm.tasks.label import analyser_for, label

        with _timed(times, "test_seconds"):
            listing = workspace.collection(list(labels), analyser_for(committee, model)).require_usable()
            segments = label(committee, "", listing, model, None, workspace)
        figures = event_figures([Event(s.file, s.start, s.end, s.label) for s in segments], truth, seed)
        figures["each"] = {"f1": {label: row["f1"] for label, row in figures["classes"].items()}}
        return figures | {name: round(spent, 2) for name, spent in times.items()}
    with _timed(times, "test_seconds"):
        predictions = committee.predict(folder / "test", workspace)
    # A clip that could not be labelled counts as wrong.
    labelled = [(p.file, p.label) for p in predictions] + [(problem.file, None) for problem in predictions.skipped]
    pairs = [(class_name(Path(file).relative_to(folder / "test").parts[0]), found) for file, found in labelled]
    if strangers := sorted({true for true, _ in pairs} - set(committee.labels)):
        raise FileError(folder / "test", f"{printable(strangers[0])} is not a class of train/")
    clips = [str(Path(file).relative_to(folder / "test")) for file, _ in labelled]
    each = {"accuracy": {clip: float(true == found) for clip, (true, found) in zip(clips, pairs, strict=True)}}
    figures = {"clips": len(pairs)} | classification_figures(committee.labels, pairs, seed) | {"each": each}
    return figures | {name: round(spent, 2) for name, spent in times.items()}
