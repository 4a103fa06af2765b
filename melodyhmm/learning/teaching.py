"""From a corpus to networks and a decoder: a first fit to the labels, and rounds of learning from their own guesses.

Unknown music is first taught as none, but only faintly. In each round the labeller then decodes that music. Its surest
guesses become labels, and *new* networks learn from them, because the old ones would only repeat their own mistakes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from melodyhmm.learning import pinned
from melodyhmm.learning.batches import Mixture
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import Decoding, FrameSpan, counted_decoder, decode
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.holding_out import Folds, HeldOut
from melodyhmm.learning.labeller import by_frame, decoder_on
from melodyhmm.learning.material import Material, painted
from melodyhmm.learning.mixing import Guesses, first_mixture, mixture_with_guesses
from melodyhmm.learning.network_training import Learning, fit_network
from melodyhmm.learning.networks import name_of, new_network
from melodyhmm.learning.tuning import TUNING
from melodyhmm.learning.work import run_jobs
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.store.workspace import Workspace

_SURE_BOUNDARY = 3.0  # the logit at a label's edges, when the music around it is decoded
Mix = Callable[[Corpus, np.random.Generator], Mixture]


class Taught(NamedTuple):
    """The final networks, each of which held a fold out; the decoder; and whether they learned from guesses."""

    held_out: HeldOut
    decoder: SemiMarkovCRF
    from_guesses: bool


class _Leniency(NamedTuple):
    """How a round favours figures: by nats for each of their frames, and by a factor on the logits of boundaries."""

    figure_reward: float
    boundary_factor: float

    @classmethod
    def suiting(cls, corpus: Corpus, turn: int) -> "_Leniency":
        """Choose the leniency of round number ``turn``, from 0, by how many marks a class has on average.

        With few, the networks find too few figures. With more, any leniency lets a class spread to other music.
        """
        marks_a_class = (len(corpus.examples) + len(corpus.wrong)) / corpus.classes
        need = float(np.interp(marks_a_class, TUNING.lenient_marks, (1.0, 0.0)))
        reward = TUNING.figure_reward if turn else TUNING.first_figure_reward
        return cls(need * reward, 1 - need * TUNING.boundary_discount)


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

    def trial(self, corpus: Corpus) -> HeldOut:
        """Train two networks briefly, each on half of the examples."""
        random = np.random.default_rng(self.seed)
        folds = Folds.cut(corpus, 2, random)
        mixtures = [first_mixture(folds.without(fold), random) for fold in range(folds.count)]
        steps = min(self.steps, TUNING.trial_steps)
        return HeldOut(folds, self._ensemble(f"Trying {corpus.inputs.name}", mixtures, steps, random))

    def teach(self, corpus: Corpus) -> Taught:
        """Go through the rounds if there is unknown music, and then train the final networks."""
        random = np.random.default_rng(self.seed)
        mix: Mix = first_mixture
        runs = corpus.complete_runs()
        rounds = TUNING.rounds if corpus.unknown.sum() >= TUNING.least_unknown * corpus.usual_frames else 0
        usual_steps = max(TUNING.round_steps, round(TUNING.round_share * self.steps))
        round_steps = min(self.steps, usual_steps)
        for turn in range(rounds):
            stage = f"round {turn + 1} of {rounds + 1}"
            mixture = mix(corpus, random)
            count = min(TUNING.networks_in_a_round, self.learning.frame_networks)
            ensemble = self._ensemble(f"Learning, {stage}", [mixture] * count, round_steps, random)
            leniency = _Leniency.suiting(corpus, turn)
            guesses = self._guess(f"Guessing, {stage}", corpus, ensemble, _decoder(corpus, runs, mixture), leniency)
            kept_share = float(np.interp(turn, (0, rounds - 1), TUNING.kept_guesses))
            mix = partial(mixture_with_guesses, guesses=guesses, kept_share=kept_share)
            runs = [[guess.span for guess in own] for own in guesses.by_excerpt]

        folds = Folds.cut(corpus, self.learning.frame_networks, random)
        mixtures = [mix(folds.without(fold), random) for fold in range(folds.count)]
        stage = f"Learning, round {rounds + 1} of {rounds + 1}" if rounds else "Learning"
        ensemble = self._ensemble(stage, mixtures, self.steps, random)
        return Taught(HeldOut(folds, ensemble), _decoder(corpus, runs, mix(corpus, random)), rounds > 0)

    def _ensemble(self, stage: str, mixtures: Sequence[Mixture], steps: int, random: np.random.Generator) -> Ensemble:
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
        self, stage: str, corpus: Corpus, ensemble: Ensemble, decoder: SemiMarkovCRF, leniency: _Leniency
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


def _decoder(corpus: Corpus, runs: Sequence[Sequence[FrameSpan]], mixture: Mixture) -> SemiMarkovCRF:
    """Count a decoder's tables from runs of figures, and from the examples that are not among them."""
    in_runs = {span for run in runs for span in run}
    singles = [span for span in corpus.examples if span not in in_runs]
    return counted_decoder(runs, singles, mixture.log_shares())


def _decode_excerpt(
    ensemble: Ensemble,
    decoder: SemiMarkovCRF,
    values: Tensor,
    known: Material,
    leniency: _Leniency,
    device: torch.device,
) -> Decoding:
    """Decode one excerpt. Where ``known`` has any weight, its answer takes the place of the networks'."""
    heard = ensemble.on(device).hear(values, pinned.TEMPO_HEARINGS).cpu()
    heard[:, -1] *= leniency.boundary_factor
    classes = heard.shape[1] - 2
    targets = torch.from_numpy(known.targets)
    is_known = torch.from_numpy(known.weights > 0) & (targets <= classes)
    heard[is_known, :-1] = torch.eye(classes + 1)[targets[is_known]]
    heard[is_known, -1] = -2 * _SURE_BOUNDARY
    heard[torch.from_numpy(known.begins), -1] = _SURE_BOUNDARY
    wrong_frames = (targets > classes).nonzero()[:, 0]
    heard[wrong_frames, targets[wrong_frames] - classes - 1] = 0.0
    sounding = by_frame(ensemble.inputs.sounding(values))
    return decode(decoder_on(decoder, device), heard.to(device), sounding, leniency.figure_reward)
