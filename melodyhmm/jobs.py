"""Training and evaluating from a config, for the command line and for Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from glob import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from melodyhmm.config import build, value
from melodyhmm.config.idle_keys import changed_keys, warn_idle
from melodyhmm.errors import InputError, require_number
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import expand
from melodyhmm.open_collection import OpenCollection
from melodyhmm.results.base import context_of
from melodyhmm.runtime.executors import Progress
from melodyhmm.store.workspace import Workspace, open_workspace

if TYPE_CHECKING:
    from melodyhmm.trainers import Trained, Trainer

_SEARCH_KEYS = ("queries", "top", "threshold", "exact", "exclude_self")


@contextmanager
def workspace_for(config: DictConfig, progress: Progress | None = None) -> Iterator[Workspace]:
    index, device, workers = (value(config, key) for key in ("index", "device", "workers"))
    with open_workspace(index, device, workers, build(config, "executor"), progress) as workspace:
        yield workspace


def trainer_for(config: DictConfig, tracker: Tracker | None = None) -> "Trainer":
    if "trainer" not in config:
        raise InputError("model: this model has nothing to train; choose vdhmm, vdhmm_strict, note_hmm or rank_order")
    trainer = build(config, "trainer", tracker)
    given = {key: value(config, key) for key in ("labels", "tier", "background") if config.get(key) is not None}
    if given and not hasattr(trainer, "layout"):
        raise InputError(f"{next(iter(given))}= is for training a classifier, and not this model")
    if given:
        trainer.layout = replace(trainer.layout, **given)
    return trainer


def train(examples: Any, config: DictConfig, tracker: Tracker | None, progress: Progress | None = None) -> "Trained":
    with workspace_for(config, progress) as workspace:
        return trainer_for(config, tracker).train(expand(examples), workspace)


def evaluate(
    location: Any, config: DictConfig, tracker: Tracker | None, progress: Progress | None = None
) -> dict[str, Any]:
    """The figures of a model on an annotated set."""
    from melodyhmm.evaluation import studies
    from melodyhmm.evaluation.sets import is_pattern_set, read_search_set
    from melodyhmm.tasks.evaluate import evaluate_classifier, evaluate_search

    folder, seed = expand(location), value(config, "seed")
    require_number("seed", seed, 0, 2**32 - 1, whole=True)
    if kind := studies.study_in(folder):
        idle = (*_SEARCH_KEYS, "background", "folds") + (() if kind == studies.TUNES else ("labels", "tier", "bpm"))
        warn_idle(changed_keys("evaluate", config, idle), f"this is a set with {kind}")
        with OpenCollection(studies.recordings_in(folder), config, tracker, progress) as music:
            return _study(kind, folder, music, config, seed)
    if is_pattern_set(folder):
        warn_idle(changed_keys("evaluate", config, (*_SEARCH_KEYS, "bpm")), "this set is for a classifier")
        with workspace_for(config, progress) as workspace:
            model = build(config, "model", tracker)
            return evaluate_classifier(trainer_for(config, tracker), folder, model, workspace, seed)
    warn_idle(changed_keys("evaluate", config, ("tier", "background", "folds")), "this set is for a search")
    annotated = read_search_set(
        folder, value(config, "queries"), config.get("labels") and expand(value(config, "labels"))
    )
    with OpenCollection(annotated.collections, config, tracker, progress) as music, music.working():
        return evaluate_search(annotated, lambda q: music.reader().melodies_of(q)[0], music.listing, music.search, seed)


def _study(kind: str, folder: Path, music: OpenCollection, config: DictConfig, seed: int) -> dict[str, Any]:
    from melodyhmm.evaluation import studies

    if kind == studies.FAMILIES:
        families = studies.read_families(folder)
        return studies.family_figures(music.relate(), families, seed)
    if kind == studies.TUNES:
        lists = studies.read_track_lists(folder, config.get("labels"), config.get("tier"))
        return studies.track_list_figures(
            segments := music.label(folder / kind, None), lists, context_of(segments).lengths, seed
        )
    truth = studies.read_patterns(folder)  # each recording is asked for twice as many as it has
    found: dict[str, Any] = {
        file: music.discover(2 * len(its), None, None, {"include": [escape(file)]}) for file, its in truth.items()
    }
    return studies.pattern_figures(found, truth, seed)
