"""From a classifier's examples to its labeller: choosing the inputs, teaching, and fitting the decoder's weights."""

import logging
from typing import NamedTuple

import numpy as np

from melodyhmm.learning.corpus import Corpus, read_corpus
from melodyhmm.learning.decoder_fit import fitted_decoder
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.held_out_labels import ClassResult, class_results
from melodyhmm.learning.holding_out import HeldOut, Origin, merits
from melodyhmm.learning.inputs.base import Inputs
from melodyhmm.learning.inputs.choices import candidates
from melodyhmm.learning.labeller import FROM_CLIPS, FROM_COMPLETE_LABELS, FROM_FEW_LABELS, Labeller
from melodyhmm.learning.network_training import Learning
from melodyhmm.learning.teaching import Taught, Teacher
from melodyhmm.store.workspace import Workspace

_PERFECT = 0.99  # the merit beyond which no further spectra are tried
_HOPELESS = 0.6  # mel spectra are not joined with the pitch if they have less than this share of its merit
# Held-out examples are of the same recordings, which flatters timbre. So a later input must win by a margin.
_MARGIN = 0.1  # of merit
_MARGIN_SHARE = 1 / 3  # of the merit that the earlier input lacks, if that is less
_FEWEST_TO_FIT = 30  # complete labels; fewer leave the decoder's weights as they start
_MANY_LABELS = 10  # a class; with so many complete ones, a labeller is calibrated as if all its labels were complete
logger = logging.getLogger(__name__)


class TrainedLabeller(NamedTuple):
    """A labeller, and how it does on labels that it was not trained on.

    Attributes:
        labeller: The labeller.
        held_out: Its networks, with their folds.
        held_out_f1: Its event F1 on held-out labels, if enough of those are complete.
        class_results: Each class's result by its name, if any label in a recording was held out.
    """

    labeller: Labeller
    held_out: HeldOut
    held_out_f1: float | None
    class_results: dict[str, ClassResult]


def train_labeller(examples: Examples, learning: Learning, seed: int, workspace: Workspace) -> TrainedLabeller:
    """Train a labeller on everything that the examples have."""
    count = sum(len(clips) for clips in examples.clips.values())
    in_complete = sum(len(labelled.labels) for labelled in examples.recordings if labelled.complete)
    complete_seconds = examples.labelled_seconds if in_complete == count else 0.0
    teacher = Teacher(learning, learning.steps_for(len(examples.clips), count, complete_seconds), seed, workspace)

    corpus = _with_best_inputs(examples, candidates(learning.inputs, examples), teacher)
    taught = teacher.teach(corpus)
    held_out_f1 = None
    decoder = taught.decoder
    results = {}
    if learning.frame_networks > 1 and corpus.labels:
        heard = taught.held_out.hear(workspace)
        if sum(map(len, corpus.complete_runs())) >= _FEWEST_TO_FIT:
            decoder, held_out_f1 = fitted_decoder(decoder, corpus, heard, seed, workspace)
        results = class_results(decoder, taught.held_out.folds, heard, list(examples.clips))
    labeller = Labeller(taught.held_out.ensemble, decoder, _calibration_of(corpus, taught))
    return TrainedLabeller(labeller, taught.held_out, held_out_f1, results)


def _with_best_inputs(examples: Examples, choices: list[Inputs], teacher: Teacher) -> Corpus:
    """Read the corpus with each of the inputs in turn, keep that on which a trial does best, and say which it is.

    A later one must be better than an earlier by a margin, and by a standard error on top of that.
    """
    workspace = teacher.workspace
    best = read_corpus(examples, choices[0], workspace.pool, teacher.seed)
    if len(choices) == 1:
        return best
    best_merits = _merits_in_trial(best, teacher)
    if not best_merits:
        logger.info("chose inputs=%s: no class has two examples, so none can be held out", best.inputs.name)
        return best

    means = {best.inputs.name: float(np.mean(list(best_merits.values())))}
    for inputs in choices[1:]:
        if not _is_worth_trying(inputs.name, means):
            continue
        corpus = read_corpus(examples, inputs, workspace.pool, teacher.seed)
        own_merits = _merits_in_trial(corpus, teacher)
        means[inputs.name] = float(np.mean(list(own_merits.values())))
        if _is_clearly_better(own_merits, best_merits):
            best = corpus
            best_merits = own_merits
    ratings = ", ".join(f"{name} {mean:.2f}" for name, mean in means.items())
    logger.info("chose inputs=%s: on held-out examples, from 0 to 1, %s", best.inputs.name, ratings)
    return best


def _merits_in_trial(corpus: Corpus, teacher: Teacher) -> dict[Origin, float]:
    trial = teacher.trial(corpus)
    return merits(trial.folds, trial.hear(teacher.workspace))


def _is_worth_trying(name: str, means: dict[str, float]) -> bool:
    """Check whether an input could still win, given the mean merits of those that have been tried."""
    if max(means.values()) > _PERFECT:
        return False
    return name != "pitch_mel" or means["mel"] >= _HOPELESS * means["pitch"]


def _is_clearly_better(own: dict[Origin, float], others: dict[Origin, float]) -> bool:
    gains = np.array([merit - others[origin] for origin, merit in own.items() if origin in others])
    lacking = 1 - float(np.mean(list(others.values())))
    margin = min(_MARGIN, _MARGIN_SHARE * lacking)
    return len(gains) > 1 and bool(gains.mean() > margin + gains.std(ddof=1) / np.sqrt(len(gains)))


def _calibration_of(corpus: Corpus, taught: Taught) -> str:
    """Name the calibration that suits a labeller, by what it has learned from."""
    if not taught.from_guesses:
        return FROM_COMPLETE_LABELS if corpus.labels else FROM_CLIPS
    has_many = sum(map(len, corpus.complete_runs())) >= _MANY_LABELS * corpus.classes
    return FROM_COMPLETE_LABELS if has_many else FROM_FEW_LABELS
