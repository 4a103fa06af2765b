"""Training and evaluating from a config, for the command line and for Python.

A key is *idle* if it was given but has no effect on the work. It gets a warning. The *figures* are the metrics.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from melodyhmm.config import build, network_of, value
from melodyhmm.config.idle_keys import changed_keys, warn_idle
from melodyhmm.errors import InputError, require_number
from melodyhmm.evaluation import studies
from melodyhmm.evaluation.fingerprints import RightAnswer, fingerprint_of, search_truth
from melodyhmm.evaluation.sets import is_pattern_set, read_search_set
from melodyhmm.features.analyser import Tracker
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.folders import find_media
from melodyhmm.io.labels.label import class_name
from melodyhmm.open_collection import OpenCollection
from melodyhmm.results.base import context_of
from melodyhmm.runtime.executors import Progress
from melodyhmm.store.workspace import Workspace, open_workspace
from melodyhmm.trainers import Trained, Trainer

_SEARCH_KEYS = ("queries", "top", "threshold", "exact", "exclude_self")
_LAYOUT_KEYS = ("labels", "tier", "background", "unlabelled", "labels_a_class")  # what a classifier's examples are
_LEARNING_KEYS = ("inputs", "network", "learning_rate", "steps")  # how its networks are trained
_AUTO_KEYS = ("unlabelled", "inputs")  # the default of these is `auto`, and that of the others is null
_CLASSIFIER_KEYS = ("background", "folds", "unlabelled", "labels_a_class", *_LEARNING_KEYS)  # no other set uses these


@contextmanager
def workspace_for(config: DictConfig, progress: Progress | None = None) -> Iterator[Workspace]:
    """Open the index, the device and the workers that a config chooses, for one piece of work."""
    index, device, workers = (value(config, key) for key in ("index", "device", "workers"))
    with open_workspace(index, device, workers, build(config, "executor"), progress) as workspace:
        yield workspace


def trainer_for(config: DictConfig, tracker: Tracker | None = None) -> Trainer:
    """Build the trainer of a config's model, with the caller's own ``tracker`` if there is one."""
    if "trainer" not in config:
        raise InputError("model: this model has nothing to train; choose vdhmm, vdhmm_strict, note_hmm or rank_order")
    trainer = build(config, "trainer", tracker)
    layout = _given(config, _LAYOUT_KEYS)
    if layout:
        if not hasattr(trainer, "layout"):
            raise InputError(f"{next(iter(layout))}= is for training a classifier, and not this model")
        trainer.layout = replace(trainer.layout, **layout)
    learning = _given(config, _LEARNING_KEYS)
    if learning:
        if getattr(trainer, "learning", None) is None:
            problem = "is for a classifier's networks, and this model's trainer has none"
            raise InputError(f"{next(iter(learning))}= {problem}; leave it out, or use the default model")
        trainer.learning = replace(trainer.learning, **learning)
    return trainer


def _given(config: DictConfig, keys: Iterable[str]) -> dict[str, Any]:
    """Return the values of those ``keys`` that are not at their defaults. Users' copies of older configs lack some."""
    given = {}
    for key in keys:
        if key not in config.keys():  # noqa: SIM118 (`in` alone is false for a value that is missing)
            continue
        setting = network_of(config) if key == "network" else value(config, key)
        is_default = setting is None or (setting == "auto" and key in _AUTO_KEYS)
        if not is_default:
            given[key] = setting
    return given


def train(examples: PathLike, config: DictConfig, tracker: Tracker | None, progress: Progress | None = None) -> Trained:
    """Train a config's model on a folder of examples."""
    with workspace_for(config, progress) as workspace:
        return trainer_for(config, tracker).train(expand(examples), workspace)


def evaluate(
    location: PathLike, config: DictConfig, tracker: Tracker | None, progress: Progress | None = None
) -> dict[str, Any]:
    """Measure a config's model on an annotated set, and return its figures by name.

    What the set holds decides what is measured: track lists, discovery or relating (a *study*) if it has ``tunes/``,
    ``patterns.csv`` or ``families.csv`` and no ``queries/``; a classifier if it has ``train/`` and ``test/``; and
    otherwise a search. Among the figures, ``truth`` is the set's fingerprint, by which ``compare`` knows its runs.

    Args:
        location: the set's folder.
        config: the config of ``evaluate``.
        tracker: the caller's own pitch tracker, in place of the config's.
        progress: is told how far long work has come.
    """
    # The command line imports this module for every command, and a search needs none of the classifier's code.
    from melodyhmm.tasks.evaluate import evaluate_classifier, evaluate_search

    folder = expand(location)
    seed = value(config, "seed")
    require_number("seed", seed, 0, 2**32 - 1, whole=True)
    if kind := studies.study_in(folder):
        idle = [*_SEARCH_KEYS, *_CLASSIFIER_KEYS]
        if kind != studies.TUNES:
            idle += ["labels", "tier", "bpm"]
        warn_idle(changed_keys("evaluate", config, idle), f"this is a set with {kind}")
        with OpenCollection(studies.recordings_in(folder), config, tracker, progress) as music:
            figures, truth = _study(kind, folder, music, config, seed)
        return figures | {"truth": fingerprint_of(truth)}

    if is_pattern_set(folder):
        warn_idle(changed_keys("evaluate", config, (*_SEARCH_KEYS, "bpm")), "this set is for a classifier")
        with workspace_for(config, progress) as workspace:
            model = build(config, "model", tracker)
            trainer = trainer_for(config, tracker)
            figures = evaluate_classifier(trainer, folder, model, workspace, seed)
        return figures | {"truth": fingerprint_of(_classifier_truth(folder / "test", config))}

    warn_idle(changed_keys("evaluate", config, ("tier", *_CLASSIFIER_KEYS)), "this set is for a search")
    labels = expand(value(config, "labels")) if config.get("labels") else None
    annotated = read_search_set(folder, value(config, "queries"), labels)
    with OpenCollection(annotated.collections, config, tracker, progress) as music, music.working():
        figures = evaluate_search(annotated, music.reader(), music.listing, music.search, seed)
    return figures | {"truth": fingerprint_of(search_truth(annotated))}


def _classifier_truth(folder: Path, config: DictConfig) -> list[RightAnswer]:
    """List the right answers in a set's ``test/`` folder: its recordings' labels, or else each clip's subfolder."""
    from melodyhmm.learning.examples import Layout, read_labelled

    layout = Layout(**_given(config, ("labels", "tier", "background")))
    with _without_warnings():  # the evaluation has read these files, and has warned of what is wrong with them
        labels = read_labelled(folder, layout)
    if any(labels.values()):
        return [RightAnswer(path, row.text, row.start, row.end) for path, rows in labels.items() for row in rows]
    clips, _ = find_media(folder)
    return [RightAnswer(clip, class_name(clip.relative_to(folder).parts[0])) for clip in clips]


@contextmanager
def _without_warnings() -> Iterator[None]:
    logger = logging.getLogger("melodyhmm")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _study(
    kind: str, folder: Path, music: OpenCollection, config: DictConfig, seed: int
) -> tuple[dict[str, Any], list[RightAnswer]]:
    """Measure relating, track lists or discovery on the set in ``folder``, whose recordings are open as ``music``.

    ``kind`` is one of ``studies.FAMILIES``, ``TUNES`` and ``PATTERNS``. The truth is read first, so that a bad one is
    refused at once.

    Returns:
        The figures, and the set's right answers.
    """
    if kind == studies.FAMILIES:
        families = studies.read_families(folder)
        truth = [RightAnswer(file, family) for file, family in families.items()]
        return studies.family_figures(music.relate(), families, seed), truth
    if kind == studies.TUNES:
        labels = studies.read_track_lists(folder, config.get("labels"), config.get("tier"))
        segments = music.label(folder / kind, threshold=None)
        truth = [RightAnswer(row.file, row.label, row.start, row.end) for rows in labels.values() for row in rows]
        return studies.track_list_figures(segments, labels, context_of(segments).lengths, seed), truth
    true_patterns = studies.read_patterns(folder)
    truth = []
    found = {}
    for file, patterns in true_patterns.items():
        for name, places in patterns.items():
            truth += [RightAnswer(file, name, place.start, place.end) for place in places]
        # Each recording is asked for twice as many patterns as it has.
        found[file] = music.discover(2 * len(patterns), None, None, only=file)
    return studies.pattern_figures(found, true_patterns, seed), truth
