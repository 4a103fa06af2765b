"""What each command does with its config. The command line, the Python calls and the web API all come here."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from melodyhmm.config import build, value
from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.features.analyser import Analyser, Tracker
from melodyhmm.io.files import expand
from melodyhmm.io.passage import Passage
from melodyhmm.io.typed import format_notes
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.query.reader import QueryReader
from melodyhmm.query.variants import variants_of
from melodyhmm.results.hit import PlainHit
from melodyhmm.runtime.executors import Progress
from melodyhmm.searching.search import search_collection
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace, open_workspace

if TYPE_CHECKING:
    from melodyhmm.classify.model import Classifier
    from melodyhmm.training.base import Trained, Trainer

MOST_HITS = 100_000
_SPARE_CANDIDATES = 70  # places of each class that its classifier judges, beyond the hits asked for
_QUERY_KEYS = ("query_start", "query_end", "query_track")  # which users' copies of older configs lack
_Found = tuple[list[PlainHit], list[FileError]]
logger = logging.getLogger(__name__)


@contextmanager
def workspace_for(config: DictConfig, progress: Progress | None = None) -> Iterator[Workspace]:
    index, device, workers = (value(config, key) for key in ("index", "device", "workers"))
    with open_workspace(index, device, workers, build(config, "executor"), progress) as workspace:
        yield workspace


def _classifier_of(melody: Melody) -> "Classifier | None":
    return getattr(melody, "classifier", None)


def _class_queries(tracker: Tracker, path: Path) -> list[Melody]:
    from melodyhmm.classify.model import class_queries  # most searches need none of the training code

    return class_queries(path, tracker)


class Searcher:
    """A model and its settings, ready for any number of searches. ``tracker`` replaces the config's."""

    def __init__(self, config: DictConfig, workspace: Workspace, tracker: Tracker | None = None) -> None:
        self.workspace, self.model = workspace, build(config, "model", **({"tracker": tracker} if tracker else {}))
        if not isinstance(self.model, Model):
            raise InputError("model: its _target_ must be a subclass of melodyhmm.Model")
        if not isinstance(self.model.tracker, Analyser):
            raise InputError("tracker: its _target_ must be a subclass of melodyhmm.Tracker")
        self.top, self.threshold, self.exact, bpm = (value(config, key) for key in ("top", "threshold", "exact", "bpm"))
        require_number("top", self.top, 1, MOST_HITS, whole=True)
        require_number("threshold", self.threshold, 0, 1)
        if bpm is not None:
            require_number("bpm", bpm, 5, 2000)
        if not isinstance(self.exact, bool):
            raise InputError(f"exact must be true or false, not {self.exact!r}")
        tracker, check = tracker or build(config, "tracker"), partial(variants_of, model=self.model)
        start, end, track = (value(config, key) if key in config else None for key in _QUERY_KEYS)
        classes, passage = partial(_class_queries, tracker), Passage.of(start, end)
        self.queries = QueryReader(tracker, workspace.device, bpm, classes, check, passage, track)

    def open_collection(self, location: Any) -> Listing:
        return self.workspace.collection(location, self.model.tracker).require_usable()

    def search_melodies(self, melodies: list[Melody], collection: Listing, top: int | None = None) -> Hits:
        hits, failed = list[PlainHit](), list[FileError]()
        batches = [(classifier, list(own)) for classifier, own in groupby(melodies, _classifier_of)]
        for classifier, batch in batches:
            search = partial(self._spot, classifier) if classifier else partial(self._search, self.model)
            found, problems = search(batch, collection, top or self.top)
            hits += found
            failed += [problem for problem in problems if problem.file not in {known.file for known in failed}]
        lost = {problem.file for problem in failed}
        Listing([r for r in collection.recordings if r.name not in lost], failed).require_usable()
        heard = {melody.name: format_notes(melody) for melody in melodies if melody.heard}
        result = Hits(map(Hit._of, hits), collection.skipped + failed, [melody.name for melody in melodies], heard)
        result.query_tracks = {melody.name: melody.track for melody in melodies if melody.track}
        result._of_classes = all(classifier for classifier, _ in batches)
        result._seconds = {melody.name: melody.seconds for melody in melodies}
        return result

    def _search(self, model: Model, melodies: list[Melody], collection: Listing, top: int) -> _Found:
        options = SearchOptions(top, self.workspace.device, self.exact)
        return search_collection(melodies, collection, model, options, self.threshold, self.workspace.pool)

    def _spot(self, classifier: "Classifier", melodies: list[Melody], collection: Listing, top: int) -> _Found:
        from melodyhmm.classify.spotting import judge_candidates

        plain = [Melody(melody.name, melody.notes, has_tempo=False) for melody in melodies]
        whole = copy(self.model)
        whole.as_written = True  # a part of a figure is not the figure
        candidates, failed = self._search(whole, plain, collection, top + _SPARE_CANDIDATES)
        hits, unread = judge_candidates(classifier, candidates, collection, top, self.threshold, self.workspace)
        if full := [hit.query for hit in hits if hit.rank == top > 1 and hit.match]:
            logger.warning("all %d hits of class %s match, so there may be more: raise top=", top, printable(full[0]))
        return hits, failed + unread

    def find_hits(self, query: Any, location: Any) -> Hits:
        melodies, bad_queries = self.queries.melodies_of(query)
        hits = self.search_melodies(melodies, self.open_collection(location))
        hits.skipped[:0] = bad_queries
        return hits


def trainer_for(config: DictConfig, tracker: Tracker | None = None) -> "Trainer":
    if "trainer" not in config:
        raise InputError("model: this model has nothing to train; choose vdhmm, vdhmm_strict, note_hmm or rank_order")
    return build(config, "trainer", **({"tracker": tracker} if tracker else {}))


def train(config: DictConfig, examples: Any, workspace: Workspace, tracker: Tracker | None = None) -> "Trained":
    return trainer_for(config, tracker).train(expand(examples), workspace)


def evaluate(config: DictConfig, location: Any, workspace: Workspace, tracker: Tracker | None = None) -> dict[str, Any]:
    """The figures of a model on an annotated set."""
    from melodyhmm.evaluation.metrics import search_figures
    from melodyhmm.evaluation.sets import is_pattern_set, read_search_set

    folder, seed = expand(location), value(config, "seed")
    require_number("seed", seed, 0, 2**32 - 1, whole=True)
    if is_pattern_set(folder):
        return _evaluate_classifier(trainer_for(config, tracker), folder, workspace, seed)
    annotated, searcher = read_search_set(folder, value(config, "queries")), Searcher(config, workspace, tracker)
    began = time.perf_counter()
    melodies, _ = searcher.queries.melodies_of(annotated.queries)
    collection = searcher.open_collection(annotated.collections)
    indexed = time.perf_counter()
    if left_out := sum(melody.name not in annotated.truth for melody in melodies):
        logger.warning("%d queries have no place in the truth, and are left out", left_out)
    melodies = [melody for melody in melodies if melody.name in annotated.truth]
    hits = searcher.search_melodies(melodies, collection)
    seconds = time.perf_counter() - indexed
    return search_figures(annotated.judge(hits), collection.seconds / 3600, seed) | {
        "audio_seconds": round(collection.seconds, 1),
        "feature_seconds": round(indexed - began, 2),
        "search_seconds": round(seconds, 2),
        "times_real_time": round(collection.seconds * len(melodies) / seconds),
    }


def _evaluate_classifier(trainer: "Trainer", folder: Path, workspace: Workspace, seed: int) -> dict[str, Any]:
    from melodyhmm.classify.trainer import ClassifierTrainer
    from melodyhmm.evaluation.metrics import classification_figures

    if not isinstance(trainer, ClassifierTrainer):
        raise InputError("model: a set of patterns needs a classifier; choose vdhmm or vdhmm_strict")
    began = time.perf_counter()
    classifier = trainer.train(folder / "train", workspace)
    trained = time.perf_counter()
    predictions = classifier._predict(folder / "test", workspace)
    # A clip that could not be labelled counts as wrong.
    labelled = [(p.file, p.label) for p in predictions] + [(problem.file, None) for problem in predictions.skipped]
    pairs = [(Path(file).relative_to(folder / "test").parts[0], label) for file, label in labelled]
    if strangers := sorted({true for true, _ in pairs} - set(classifier.labels)):
        raise FileError(folder / "test", f"{printable(strangers[0])} is not a class of train/")
    times = {"train_seconds": round(trained - began, 2), "test_seconds": round(time.perf_counter() - trained, 2)}
    return {"clips": len(pairs)} | classification_figures(classifier.labels, pairs, seed) | times
