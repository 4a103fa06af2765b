"""Fitting the reranker, so that each right answer outscores all the wrong candidates."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.searching.rerank.features import FEATURES
from melodyhmm.searching.rerank.learned import Coefficients
from scripts.fitting.trials import NEITHER, WRONG, RankingTrial

HIDDEN_UNITS = 4
STEPS = 1000
WEIGHT_DECAY = 0.035  # with less, chance is far too high in clean solos; with more, too low for long queries
_QUERIES_PER_STEP = 48
_DOUBTFUL = 0.2  # the odds that a right answer is mislabelled, or cannot be heard
_NOTHING = -1e4


def _surprise(margins: Tensor) -> Tensor:
    """The loss of a right answer that leads by so much. A hopeless one pulls less hard."""
    return -torch.logaddexp(F.logsigmoid(margins), np.log(_DOUBTFUL) + F.logsigmoid(margins / 4))


def _loss(scores: Tensor, answers: Tensor) -> Tensor:
    """Both are ``[queries, candidates]``.

    An answer scores as its best candidate does, since some sets name only a file.
    """
    wrong = scores.masked_fill(answers != WRONG, _NOTHING).logsumexp(1)
    empty = scores.new_full((len(scores), int(answers.max()) + 2), _NOTHING)
    right = empty.scatter_reduce(1, answers.clamp(min=WRONG) + 1, scores, "amax")[:, 1:]
    shares = F.normalize((right > _NOTHING).float(), 1, 1)
    return (_surprise(right - wrong[:, None]) * shares).sum(1).mean()


def fit_reranker(trials: Sequence[RankingTrial], without: str | None) -> Coefficients:
    """From no query and no recording of the group ``without``."""
    trials = [trial for trial in trials if trial.group != without and (trial.answers >= 0).any()]
    kept = [trial.groups != without for trial in trials]
    rows = [torch.as_tensor(trial.features[mask]) for trial, mask in zip(trials, kept, strict=True)]
    labels = [torch.as_tensor(trial.answers[mask]) for trial, mask in zip(trials, kept, strict=True)]
    features, answers = pad_sequence(rows, True), pad_sequence(labels, True, NEITHER)
    odds = pad_sequence([torch.as_tensor(t.odds[mask]).float() for t, mask in zip(trials, kept, strict=True)], True)
    deviations, means = torch.std_mean(torch.cat(rows), 0)
    sizes = Counter(trial.set for trial in trials)
    shares = torch.tensor([1 / sizes[trial.set] for trial in trials])

    generator = torch.Generator().manual_seed(0)
    shapes = ((len(FEATURES), 2 + HIDDEN_UNITS), (2 + HIDDEN_UNITS,), (HIDDEN_UNITS,))
    weights, biases, outputs = (torch.randn(shape, generator=generator).mul(0.1).requires_grad_() for shape in shapes)
    network = torch.tensor(1.0, requires_grad=True)
    to_channels = torch.block_diag(torch.tensor([[1.0, 1.0], [-1.0, 1.0]]), torch.eye(HIDDEN_UNITS))

    def inputs() -> Tensor:
        """The weights act on standardised features, and are the channels' common part and their difference."""
        scaled = weights @ to_channels / (deviations[:, None] + 1e-3)
        return torch.cat((scaled, (biases - means @ scaled)[None]))

    optimiser = torch.optim.Adam((weights, biases, outputs, network), 0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, STEPS)
    for _ in range(STEPS):
        chosen = torch.multinomial(shares, _QUERIES_PER_STEP, True, generator=generator)
        scores = (
            Coefficients(inputs(), outputs, network)
            .weigh(features[chosen].flatten(0, 1), odds[chosen].flatten(), torch)
            .view(len(chosen), -1)
        )
        optimiser.zero_grad()
        (_loss(scores, answers[chosen]) + WEIGHT_DECAY * (weights.square().sum() + outputs.square().sum())).backward()
        optimiser.step()
        schedule.step()
    return Coefficients(*(part.detach().double().numpy().round(4) for part in (inputs(), outputs, network)))
