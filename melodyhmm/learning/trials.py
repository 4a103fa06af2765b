"""*Trials*: brief trainings that hold labels out, to choose the inputs and to fit the weights.

A trial cuts the examples into two *folds*, and trains a network without each. Every example, with the music around it,
is then heard by the network that never saw it.
"""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.evaluation.events import verdicts
from melodyhmm.learning.corpus import Corpus, read_corpus
from melodyhmm.learning.decoding import FrameSpan, counted_decoder, decode, fit_weights
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.inputs.base import Inputs
from melodyhmm.learning.labeller import by_frame
from melodyhmm.learning.teaching import Teacher, complete_sequences, first_mixture
from melodyhmm.learning.work import run_jobs
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.spans import Annotation

_FOLDS = 2
_NO_FOLD = -1  # that of a class's only example, which is never held out
_LONGEST_RUN = 12  # complete labels go to a fold in runs, so that its network hears them in their order
_STEPS = (100, 0.3)  # a trial's networks get this many steps, or this share of the final ones' if that is more
_FEWEST_FALSE = 0.002  # an example that is outdone by a smaller share of the other frames counts as perfect
_GOOD_ENOUGH = 0.99  # the merit beyond which no further input is tried
_HOPELESS = 0.6  # mel spectra are not joined with the pitch if they have less than this share of its merit
_FEWEST_TO_FIT = 30  # complete labels; fewer leave the decoder's weights as they start
_PIECE_FRAMES = 6000  # the most that are heard at once
logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Trial:
    """The outcome of a trial.

    Attributes:
        corpus: The corpus, with all of its labels.
        folds: The fold of each of its ``examples``.
        ensembles: For each fold, the network that never saw it.
        heard: ``[frames, classes + 2]``, each frame as it was heard by the network that held it out.
        log_shares: As ``Mixture.log_shares`` gives them.
    """

    corpus: Corpus
    folds: NDArray
    ensembles: list[Ensemble]
    heard: Tensor
    log_shares: Tensor

    def merits(self) -> dict[tuple[str, float], float]:
        """Rate from 0 to 1 how well each held-out example stands out, and give the ratings by the examples' origins.

        A rating falls with the log of the share of other frames that seem as much like the example's class. That needs
        no threshold, and no knowledge of where the unlabelled figures are.
        """
        corpus = self.corpus
        sounding = by_frame(corpus.inputs.sounding(corpus.values))
        merits = {}
        for kind in range(corpus.classes):
            probabilities = self.heard[:, kind].numpy() * sounding
            own = [(span, fold) for span, fold in zip(corpus.examples, self.folds, strict=True) if span.kind == kind]
            is_other = np.ones(len(probabilities), bool)
            for span, _ in own:
                is_other[span.first : span.last] = False
            others = probabilities[is_other]
            for span, fold in own:
                if fold != _NO_FOLD:
                    outdone = np.mean(others >= np.median(probabilities[span.first : span.last]))
                    merits[corpus.origins[span]] = float(np.log(max(outdone, _FEWEST_FALSE)) / np.log(_FEWEST_FALSE))
        return merits

    def fitted_decoder(self, seed: int) -> SemiMarkovCRF | None:
        """Fit a decoder's weights to the held-out labels, if there are enough complete ones."""
        sequences = complete_sequences(self.corpus)
        if sum(map(len, sequences)) < _FEWEST_TO_FIT:
            return None
        decoder = counted_decoder(sequences, self.corpus.clips, self.log_shares)
        fit_weights(decoder, self.heard, sequences, seed)
        return decoder

    def f1(self, decoder: SemiMarkovCRF) -> float:
        """Measure the event F1 on the completely labelled music. It errs low, as each network saw half the labels."""
        corpus = self.corpus
        found = []
        for first, last in corpus.excerpts:
            if corpus.complete[first:last].any():
                sounding = by_frame(corpus.inputs.sounding(corpus.values_of(first, last)))
                guesses = decode(decoder, self.heard[first:last], sounding).guesses
                found += [guess.span.moved(first) for guess in guesses]
        events = [_annotation(span) for span in found if corpus.complete[span.first]]
        truth = [_annotation(span) for span in corpus.labels if corpus.complete[span.first]]
        return 2 * sum(verdicts(events, truth)) / (len(events) + len(truth))


def best_trial(examples: Examples, candidates: list[Inputs], teacher: Teacher) -> Trial:
    """Try the inputs in turn, and say which was chosen. A later one must be better by more than a standard error."""
    best = None
    best_merits: dict[tuple[str, float], float] = {}
    means: dict[str, float] = {}
    for inputs in candidates:
        if inputs.name == "pitch_mel" and means.get("mel", 1) < _HOPELESS * means.get("pitch", 0):
            continue
        trial = _run_trial(read_corpus(examples, inputs, teacher.workspace.pool, teacher.seed), teacher)
        merits = trial.merits()
        if best is None or _is_clearly_better(merits, best_merits):
            best = trial
            best_merits = merits
        if not merits:
            break
        means[inputs.name] = float(np.mean(list(merits.values())))
        if means[inputs.name] > _GOOD_ENOUGH and best is trial and candidates[-1].name != "files":
            break
    assert best is not None
    if len(candidates) > 1:
        ratings = ", ".join(f"{name} {mean:.2f}" for name, mean in means.items())
        reason = f"held-out examples stand out, from 0 to 1, by {ratings}" if means else "no example can be held out"
        logger.info("chose inputs=%s: %s", best.corpus.inputs.name, reason)
    return best


def _is_clearly_better(merits: dict[tuple[str, float], float], others: dict[tuple[str, float], float]) -> bool:
    gains = np.array([merit - others[origin] for origin, merit in merits.items() if origin in others])
    return len(gains) > 1 and bool(gains.mean() > gains.std(ddof=1) / np.sqrt(len(gains)))


def _run_trial(corpus: Corpus, teacher: Teacher) -> Trial:
    random = np.random.default_rng(teacher.seed)
    folds = _folds_of(corpus, random)
    frame_folds = _folds_of_frames(corpus, folds)
    mixtures = [first_mixture(_without(corpus, folds == fold, frame_folds == fold), random) for fold in range(_FOLDS)]
    fewest, share = _STEPS
    steps = min(teacher.steps, max(fewest, round(share * teacher.steps)))
    both = teacher.ensemble(f"Trying {corpus.inputs.name}", mixtures, steps, random)
    ensembles = [replace(both, networks=nn.ModuleList([network])) for network in both.networks]

    jobs = [partial(_hear_corpus, ensemble, corpus) for ensemble in ensembles]
    by_fold = torch.stack(run_jobs("Holding out", jobs, teacher.workspace))
    heard = by_fold[torch.from_numpy(frame_folds).clamp(min=0), torch.arange(len(frame_folds))]
    log_shares = torch.stack([mixture.log_shares() for mixture in mixtures]).mean(0)
    return Trial(corpus, folds, ensembles, heard, log_shares)


def _folds_of(corpus: Corpus, random: np.random.Generator) -> NDArray:
    """Give each example a fold: complete labels in runs, and the others in turns within their class."""
    examples = corpus.examples
    folds = np.zeros(len(examples), int)
    in_runs = [number for number, span in enumerate(corpus.labels) if corpus.complete[span.first]]
    run = int(np.clip(len(in_runs) // 8, 1, _LONGEST_RUN))
    folds[in_runs] = np.arange(len(in_runs)) // run % _FOLDS

    others = random.permutation(np.setdiff1d(np.arange(len(examples)), in_runs)).tolist()
    others.sort(key=lambda number: examples[number].kind)
    folds[others] = np.arange(len(others)) % _FOLDS

    # A network cannot be asked about a class that it never heard.
    class_sizes = Counter(span.kind for span in examples)
    fold_sizes = Counter((span.kind, fold) for span, fold in zip(examples, folds, strict=True))
    for number, span in enumerate(examples):
        if fold_sizes[span.kind, folds[number]] == class_sizes[span.kind]:
            folds[number] = _NO_FOLD
    return folds


def _folds_of_frames(corpus: Corpus, folds: NDArray) -> NDArray:
    """Give each frame the fold of the nearest example."""
    examples = corpus.examples
    borders = [(before.last + after.first) // 2 for before, after in pairwise(examples)]
    return folds[np.searchsorted(borders, np.arange(len(corpus.complete)), side="right")]


def _without(corpus: Corpus, is_held: NDArray, is_held_frame: NDArray) -> Corpus:
    """Forget some examples, and all that is known about some frames of the music."""
    held = {span for span, is_out in zip(corpus.examples, is_held, strict=True) if is_out}
    is_music = np.arange(len(corpus.complete)) < corpus.music_frames
    return replace(
        corpus,
        complete=corpus.complete & ~(is_held_frame & is_music),
        labels=[span for span in corpus.labels if span not in held],
        clips=[span for span in corpus.clips if span not in held],
    )


def _hear_corpus(ensemble: Ensemble, corpus: Corpus, device: torch.device) -> Tensor:
    ensemble = ensemble.on(device)
    pieces = []
    for first in range(0, len(corpus.complete), _PIECE_FRAMES):
        pieces.append(ensemble.hear(corpus.values_of(first, first + _PIECE_FRAMES), [(1, 1, 0)]).cpu())
    return torch.cat(pieces)


def _annotation(span: FrameSpan) -> Annotation:
    return Annotation("", span.first, span.last, str(span.kind))
