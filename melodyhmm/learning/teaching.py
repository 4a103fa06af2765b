"""From a corpus to a labeller: a first fit to the labels, and rounds of learning from its own guesses.

Unknown music is first taught as none, but only faintly. In each round the labeller then decodes that music. Its surest
guesses become labels, and *new* networks learn from them, because the old ones would only repeat their own mistakes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.learning import pinned
from melodyhmm.learning.batches import Mixture
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import Decoding, FrameSpan, Guess, counted_decoder, decode
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.labeller import (
    FROM_CLIPS,
    FROM_COMPLETE_LABELS,
    FROM_FEW_LABELS,
    Labeller,
    by_frame,
    decoder_on,
)
from melodyhmm.learning.material import Material, Splicer, painted
from melodyhmm.learning.network_training import Learning, fit_network
from melodyhmm.learning.networks import name_of, new_network
from melodyhmm.learning.tuning import TUNING
from melodyhmm.learning.work import run_jobs
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.store.workspace import Workspace

_NETWORKS_IN_A_ROUND = 2
_ROUND_STEPS = (150, 0.35)  # a round's networks get this many steps, or this share of the final ones' if that is more
_FIRST_STEPS = 1.3  # times a round's
_LEAST_UNKNOWN = 10.0  # figures' lengths of unknown music, with less of which there are no rounds
_MANY_LABELS = 10  # a class; with so many complete ones, a labeller is calibrated as if all its labels were complete
_SURE_BOUNDARY = 3.0  # the logit at a label's edges, when the music around it is decoded


class Guesses(NamedTuple):
    """A decoding of the corpus's music: each excerpt's figures in the corpus's frames, and ``[frames]`` of none."""

    by_excerpt: list[list[Guess]]
    none: NDArray


@dataclass(frozen=True)
class Teacher:
    """Trains networks on the workers.

    Attributes:
        learning: The settings.
        steps: The steps of each final network.
        seed: Every draw depends on this alone, and not on the workers.
        workspace: The workers and their devices.
    """

    learning: Learning
    steps: int
    seed: int
    workspace: Workspace

    @property
    def round_steps(self) -> int:
        fewest, share = _ROUND_STEPS
        return min(self.steps, max(fewest, round(share * self.steps)))

    def labeller(self, corpus: Corpus) -> Labeller:
        """Train the final networks, after any rounds, and count the decoder's tables."""
        random = np.random.default_rng(self.seed)
        mixture = first_mixture(corpus, random)
        sequences = complete_sequences(corpus)
        rounds = TUNING.rounds if corpus.unknown.sum() >= _LEAST_UNKNOWN * corpus.usual_frames else 0
        for turn in range(rounds):
            count = min(_NETWORKS_IN_A_ROUND, self.learning.frame_networks)
            steps = self.round_steps if turn else round(_FIRST_STEPS * self.round_steps)
            stage = f"round {turn + 1} of {rounds + 1}"
            ensemble = self.ensemble(f"Learning, {stage}", [mixture] * count, steps, random)
            decoder = _decoder_for(corpus, sequences, mixture)
            leniency = TUNING.leniency if turn else TUNING.first_leniency
            guesses = self._guess(f"Guessing, {stage}", corpus, ensemble, decoder, leniency)
            kept_share = float(np.interp(turn, (0, max(1, rounds - 1)), TUNING.kept_guesses))
            mixture = _mixture_with_guesses(corpus, guesses, kept_share, random)
            sequences = [[guess.span for guess in own] for own in guesses.by_excerpt]

        stage = f"Learning, round {rounds + 1} of {rounds + 1}" if rounds else "Learning"
        ensemble = self.ensemble(stage, [mixture] * self.learning.frame_networks, self.steps, random)
        return Labeller(ensemble, _decoder_for(corpus, sequences, mixture), _calibration_of(corpus, rounds))

    def ensemble(self, stage: str, mixtures: Sequence[Mixture], steps: int, random: np.random.Generator) -> Ensemble:
        """Train a new network on each mixture. All have the same inputs."""
        maker = self.learning.network
        inputs = mixtures[0].inputs
        jobs = []
        for mixture in mixtures:
            seed = int(random.integers(2**31))
            network = new_network(maker, inputs.columns, mixture.classes, seed)
            jobs.append(partial(fit_network, network, mixture, steps, self.learning.learning_rate, seed))
        networks = nn.ModuleList(run_jobs(stage, jobs, self.workspace))
        return Ensemble(inputs, networks, name_of(maker) if maker else None)

    def _guess(
        self, stage: str, corpus: Corpus, ensemble: Ensemble, decoder: SemiMarkovCRF, leniency: float
    ) -> Guesses:
        """Decode each excerpt on the workers, in agreement with all that is known about it."""
        known = painted(corpus, [], corpus.complete)
        jobs = []
        for first, last in corpus.excerpts:
            own = known.at(slice(first, last))
            jobs.append(partial(_decode_excerpt, ensemble, decoder, corpus.values_of(first, last), own, leniency))
        none = np.ones(len(corpus.complete))
        by_excerpt = []
        for (first, last), decoding in zip(corpus.excerpts, run_jobs(stage, jobs, self.workspace), strict=True):
            none[first:last] = decoding.none
            by_excerpt.append([guess._replace(span=guess.span.moved(first)) for guess in decoding.guesses])
        return Guesses(by_excerpt, none)


def first_mixture(corpus: Corpus, random: np.random.Generator) -> Mixture:
    """Mix the material of a first fit, in which unknown music counts faintly as none."""
    music = painted(corpus, [], np.where(corpus.complete, 1.0, TUNING.unknown_weight))
    scraps = painted(corpus, [], np.where(corpus.complete, 1.0, TUNING.unknown_scrap_weight))
    spliced = Splicer(corpus, scraps, random).spliced(np.ones(corpus.classes))
    return _mixture(corpus, spliced, music, TUNING.first_music_share)


def _mixture_with_guesses(corpus: Corpus, guesses: Guesses, kept_share: float, random: np.random.Generator) -> Mixture:
    """Mix the material of a later round. The surest ``kept_share`` of each class's guesses are taught as labels.

    The share is of each class, since the networks are far surer of long and rare figures than of the others.
    """
    unknown = corpus.unknown
    by_class: list[list[Guess]] = [[] for _ in range(corpus.classes)]
    for guess in (guess for own in guesses.by_excerpt for guess in own):
        if unknown[guess.span.first : guess.span.last].mean() > 0.8:
            by_class[guess.span.kind].append(guess)

    is_none = guesses.none > TUNING.surely_none
    kept: list[FrameSpan] = []
    for own in by_class:
        own.sort(key=lambda guess: -guess.posterior * guess.agreement)
        count = int(np.ceil(kept_share * len(own)))
        kept += [guess.span for guess in own[:count]]
        for doubtful in own[count:]:
            is_none[doubtful.span.first : doubtful.span.last] = False

    music = painted(corpus, kept, np.where(corpus.complete, 1.0, TUNING.none_weight * is_none))
    scraps = painted(corpus, kept, np.where(corpus.complete, 1.0, TUNING.none_scrap_weight * is_none))
    labelled = np.bincount([span.kind for span in corpus.examples], minlength=corpus.classes).clip(1)
    growth = 1 + np.bincount([span.kind for span in kept], minlength=corpus.classes) / labelled
    spliced = Splicer(corpus, scraps, random).spliced(growth**TUNING.frequency)
    return _mixture(corpus, spliced, music, TUNING.music_share)


def _mixture(corpus: Corpus, spliced: Material, whole: Material, music_share: float) -> Mixture:
    """Mix the spliced examples, the completely labelled music, and all of the music if any of it is unknown.

    The last gets ``music_share`` of a batch. The first two share the rest by their examples: complete labels are mostly
    heard where they are, and the others only by splicing.
    """
    music = whole.at(slice(0, corpus.music_frames))
    complete = music.at(corpus.complete[: corpus.music_frames])
    complete_labels = sum(len(sequence) for sequence in complete_sequences(corpus))
    spliced_count = (
        len(corpus.examples) - complete_labels + min(complete_labels, TUNING.spliced_labels * corpus.classes)
    )
    spliced_share = spliced_count / (spliced_count + complete_labels)
    if not corpus.unknown.any():
        music_share = 0.0
    rest = 1 - music_share
    return Mixture(
        corpus, [(spliced, rest * spliced_share), (complete, rest * (1 - spliced_share)), (music, music_share)]
    )


def complete_sequences(corpus: Corpus) -> list[list[FrameSpan]]:
    """List the runs of labels between which the music is completely labelled and unbroken."""
    breaks = ~corpus.complete
    breaks_so_far = breaks.cumsum()
    excerpt_starts = [first for first, _ in corpus.excerpts]
    runs: dict[tuple[int, int], list[FrameSpan]] = {}
    for span in corpus.labels:
        if corpus.complete[span.first]:
            excerpt = int(np.searchsorted(excerpt_starts, span.first, side="right"))
            runs.setdefault((excerpt, breaks_so_far[span.first]), []).append(span)
    return list(runs.values())


def _decoder_for(corpus: Corpus, sequences: Sequence[Sequence[FrameSpan]], mixture: Mixture) -> SemiMarkovCRF:
    """Count a decoder's tables from runs of figures, and from the examples that are not among them."""
    in_sequences = {span for sequence in sequences for span in sequence}
    singles = [span for span in corpus.examples if span not in in_sequences]
    return counted_decoder(sequences, singles, mixture.log_shares())


def _decode_excerpt(
    ensemble: Ensemble, decoder: SemiMarkovCRF, values: Tensor, known: Material, leniency: float, device: torch.device
) -> Decoding:
    """Decode one excerpt. Where ``known`` has any weight, its answer takes the place of the networks'."""
    heard = ensemble.on(device).hear(values, pinned.TEMPO_HEARINGS).cpu()
    classes = heard.shape[1] - 2
    targets = torch.from_numpy(known.targets)
    is_known = torch.from_numpy(known.weights > 0) & (targets <= classes)
    heard[is_known, :-1] = torch.eye(classes + 1)[targets[is_known]]
    heard[is_known, -1] = -2 * _SURE_BOUNDARY
    heard[torch.from_numpy(known.begins), -1] = _SURE_BOUNDARY
    wrong_frames = (targets > classes).nonzero()[:, 0]
    heard[wrong_frames, targets[wrong_frames] - classes - 1] = 0.0
    sounding = by_frame(ensemble.inputs.sounding(values))
    return decode(decoder_on(decoder, device), heard.to(device), sounding, leniency)


def _calibration_of(corpus: Corpus, rounds: int) -> str:
    """Name the calibration that suits a labeller, by what it has learned from."""
    complete_labels = sum(len(sequence) for sequence in complete_sequences(corpus))
    if not rounds and not corpus.labels:
        return FROM_CLIPS
    if rounds and complete_labels < _MANY_LABELS * corpus.classes:
        return FROM_FEW_LABELS
    return FROM_COMPLETE_LABELS
