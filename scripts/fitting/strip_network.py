"""Train the reranker's network, so that each right candidate scores above zero and every wrong one below it."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.searching.rerank.network import StripNetwork
from scripts.fitting.mixes import Lesson
from scripts.fitting.reranker import NO_SCORE, margin_loss

_LESSONS_PER_STEP = 32
_WRONG_PER_LESSON = 8  # those that were the hardest when the network last saw them
_LEARNING_RATE = 4e-3
_WARM_UP_STEPS = 50  # over which the rate rises, before it falls to zero at the last step
_WEIGHT_DECAY = 1.0  # with less, the network learns the mixes better, and real performances worse
_LONGEST_GRADIENT = 3.0  # the norm to which a longer one is cut
_FIRST_HARDNESS = 10  # nats, which is so high that every wrong candidate is seen early on
_FORGETTING = 0.5  # nats by which a wrong candidate that was passed over gains on the others
_DOUBTFUL = 0.02  # the odds that a right candidate cannot be heard, or that a wrong one is the same tune


def _loss(scores: Tensor) -> Tensor:
    """Give the mean loss of ``[lessons, candidates]`` scores, of which each lesson's first is the right one's.

    Zero is a rival to both the right one and the wrong ones, so that different queries' scores compare.
    """
    wrong = scores[:, 1:].logsumexp(1)
    margins = torch.stack((scores[:, 0] - wrong, scores[:, 0], -wrong), 1)
    return (margin_loss(margins, _DOUBTFUL) @ torch.tensor([1.0, 0.5, 0.5])).mean()


def _right_and_hardest(hardness: NDArray) -> NDArray:
    """Choose a lesson's right candidate, which is its first, and its hardest wrong ones."""
    hardest_wrong = 1 + np.argsort(-hardness[1:])[:_WRONG_PER_LESSON]
    return np.r_[0, hardest_wrong]


def _score_hardest(
    network: StripNetwork, chosen: NDArray, strips: list[list[NDArray]], hardness: list[NDArray]
) -> Tensor:
    """Score the right and the hardest wrong candidates of the ``chosen`` lessons, and update their hardness.

    ``strips`` and ``hardness`` are by lesson, and then by candidate. The result is as ``_loss`` takes it.
    """
    shown = [_right_and_hardest(hardness[lesson]) for lesson in chosen]
    shown_strips = []
    for lesson, candidates in zip(chosen, shown, strict=True):
        shown_strips += [strips[lesson][candidate] for candidate in candidates]
    note_counts = torch.tensor([len(notes) for notes in shown_strips])
    scores = network(torch.from_numpy(np.concatenate(shown_strips)), note_counts)

    by_lesson = scores.split([len(candidates) for candidates in shown])
    for lesson, candidates, own_scores in zip(chosen, shown, by_lesson, strict=True):
        hardness[lesson] += _FORGETTING
        hardness[lesson][candidates] = own_scores.detach().numpy()
    return pad_sequence(list(by_lesson), batch_first=True, padding_value=NO_SCORE)


def train_network(lessons: Sequence[Lesson], epochs: int, seed: int = 0) -> StripNetwork:
    """Train a new network on the lessons, and print the mean loss of each epoch."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    network = StripNetwork()
    strips = [np.split(lesson.strips, lesson.counts.cumsum()[:-1]) for lesson in lessons]
    hardness = [rng.normal(_FIRST_HARDNESS, 1, len(lesson.counts)) for lesson in lessons]

    epoch_steps = len(lessons) // _LESSONS_PER_STEP
    optimiser = SOAP(network.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, precondition_frequency=20)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(step / _WARM_UP_STEPS, 1 - step / (epochs * epoch_steps))
    )
    for epoch in range(epochs):
        losses = []
        for chosen in np.array_split(rng.permutation(len(lessons)), epoch_steps):
            loss = _loss(_score_hardest(network, chosen, strips, hardness))
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), _LONGEST_GRADIENT)
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        print(f"epoch {epoch + 1}: loss {np.mean(losses):.3f}", flush=True)
    return network
