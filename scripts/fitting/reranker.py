"""Fit the reranker's coefficients, so that each right answer outscores all the wrong candidates of its query."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.learned import Coefficients
from scripts.fitting.trials import EMPTY, NEITHER, WRONG, RankingTrial

STEPS = 1000  # of the optimiser
_LEARNING_RATE = 0.03  # at the first step, from which it falls to zero
WEIGHT_DECAYS = (0.01, 0.03, 0.1, 0.3)  # those among which `left_out_losses` chooses
_QUERIES_PER_STEP = 48
_DOUBTFUL = 0.2  # the odds that a right answer is mislabelled, or cannot be heard
NO_SCORE = -1e4  # stands in for that of a candidate that is not there


def margin_loss(margins: Tensor, doubtful: float) -> Tensor:
    """Give the loss of a right answer that leads by each of the ``margins``.

    This is the logistic loss, softened by the ``doubtful`` odds of a wrong label, so a hopeless answer pulls less.
    """
    return -torch.logaddexp(F.logsigmoid(margins), np.log(doubtful) + F.logsigmoid(margins / 4))


def _ranking_loss(scores: Tensor, answers: Tensor) -> Tensor:
    """Average the loss of each query's answers against all its wrong candidates. Both are ``[queries, candidates]``.

    An answer scores as its best candidate does, since some sets name only a file.
    """
    wrong = scores.masked_fill(answers != WRONG, NO_SCORE).logsumexp(1)
    # The first column takes the candidates that are no answer, and is dropped.
    columns = answers.clamp(min=WRONG) + 1
    no_scores = scores.new_full((len(scores), int(answers.max()) + 2), NO_SCORE)
    right = no_scores.scatter_reduce(1, columns, scores, "amax")[:, 1:]
    shares = F.normalize((right > NO_SCORE).float(), p=1, dim=1)
    return (margin_loss(right - wrong[:, None], _DOUBTFUL) * shares).sum(1).mean()


def _emptiness_loss(linear_scores: Tensor, answers: Tensor) -> Tensor:
    """Average how far candidates without any music outscore their query's usual wrong one, by their features alone.

    Most features count what speaks against a note, and in silence nothing does. Ranking alone would let that pass,
    since the network rejects such a candidate. But the linear score grows with the query's length, and so outweighs the
    network in a long one. Both arguments are ``[queries, candidates]``.
    """
    wrong_shares = F.normalize((answers == WRONG).float(), p=1, dim=1)
    usual_wrong = (linear_scores * wrong_shares).sum(1, keepdim=True)
    empty_shares = F.normalize((answers == EMPTY).float(), p=1, dim=1)
    return ((linear_scores - usual_wrong).relu() * empty_shares).sum(1).mean()


class _PaddedTrials(NamedTuple):
    """The trials' candidates as tensors, ``[trials, candidates, ...]``, and the statistics of their features."""

    features: Tensor
    odds: Tensor
    answers: Tensor  # padded with NEITHER
    means: Tensor  # [features]
    deviations: Tensor  # [features]


def _pad_trials(trials: Sequence[RankingTrial], without: str | None) -> _PaddedTrials:
    """Stack the trials' candidates, except those in recordings of the group ``without``."""
    features, odds, answers = [], [], []
    for trial in trials:
        kept = trial.groups != without
        features.append(torch.as_tensor(trial.features[kept]))
        odds.append(torch.as_tensor(trial.odds[kept]).float())
        answers.append(torch.as_tensor(trial.answers[kept]))
    deviations, means = torch.std_mean(torch.cat(features), 0)
    return _PaddedTrials(
        pad_sequence(features, batch_first=True),
        pad_sequence(odds, batch_first=True),
        pad_sequence(answers, batch_first=True, padding_value=NEITHER),
        means,
        deviations,
    )


def _as_inputs(weights: Tensor, biases: Tensor, padded: _PaddedTrials) -> Tensor:
    """Turn what is fitted into ``Coefficients.inputs``.

    The fitted ``weights`` act on standardised features. Their two columns are what the channels have in common and
    how they differ.
    """
    to_channels = torch.tensor([[1.0, 1.0], [-1.0, 1.0]])
    scaled = weights @ to_channels / (padded.deviations[:, None] + 1e-3)
    offsets = biases - padded.means @ scaled
    return torch.cat((scaled, offsets[None]))


def fit_reranker(trials: Sequence[RankingTrial], without: str | None, weight_decay: float) -> Coefficients:
    """Fit the coefficients to the trials, using no query and no recording of the group ``without``."""
    trials = [trial for trial in trials if trial.group != without and (trial.answers >= 0).any()]
    padded = _pad_trials(trials, without)
    set_sizes = Counter(trial.set for trial in trials)
    draw_weights = torch.tensor([1 / set_sizes[trial.set] for trial in trials])  # so that every set counts the same

    generator = torch.Generator().manual_seed(0)
    weights = (0.1 * torch.randn(len(FEATURES), 2, generator=generator)).requires_grad_()
    biases = (0.1 * torch.randn(2, generator=generator)).requires_grad_()
    network = torch.tensor(1.0, requires_grad=True)
    optimiser = torch.optim.Adam((weights, biases, network), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, STEPS)
    for _ in range(STEPS):
        chosen = torch.multinomial(draw_weights, _QUERIES_PER_STEP, replacement=True, generator=generator)
        coefficients = Coefficients(_as_inputs(weights, biases, padded), network)
        answers = padded.answers[chosen]
        features = padded.features[chosen].flatten(0, 1)
        linear_scores = coefficients.weigh(features, odds=0.0, library=torch).view_as(answers)
        scores = linear_scores + network * padded.odds[chosen]
        loss = _ranking_loss(scores, answers) + _emptiness_loss(linear_scores, answers)
        optimiser.zero_grad()
        (loss + weight_decay * weights.square().sum()).backward()
        optimiser.step()
        schedule.step()

    inputs = _as_inputs(weights, biases, padded).detach().double().numpy()
    return Coefficients(inputs.round(4), round(network.item(), 4))


def left_out_losses(trials: Sequence[RankingTrial]) -> dict[float, float]:
    """Measure each of ``WEIGHT_DECAYS`` by the ranking loss of fits that never saw the query's group.

    The loss is a mean over the sets. It is a smooth stand-in for their mean average precision, which in a few dozen
    queries moves more by luck than by the decay.
    """
    trials = [trial for trial in trials if (trial.answers >= 0).any()]
    group_of_set = {trial.set: trial.group for trial in trials}
    losses = {}
    for decay in WEIGHT_DECAYS:
        fits = {group: fit_reranker(trials, group, decay) for group in set(group_of_set.values())}
        by_set = []
        for name, group in group_of_set.items():
            by_set.append(np.mean([_loss_of(trial, fits[group]) for trial in trials if trial.set == name]))
        losses[decay] = float(np.mean(by_set))
    return losses


def _loss_of(trial: RankingTrial, coefficients: Coefficients) -> float:
    scores = torch.as_tensor(coefficients.weigh(trial.features, trial.odds))
    return _ranking_loss(scores[None], torch.as_tensor(trial.answers)[None]).item()
