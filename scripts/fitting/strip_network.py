"""Training the reranker's network, so that each right candidate stands above zero and every wrong one below it."""

from collections.abc import Sequence

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from melodyhmm.searching.rerank.network import StripNetwork
from scripts.fitting.mixes import Lesson

_LESSONS_PER_STEP = 32
_WRONG_PER_LESSON = 8  # the hardest when the network last saw them
_RATE, _WEIGHT_DECAY = 4e-3, 1.0  # with less decay it learns the mixes better, and real performances worse
_FORGETTING = 0.5  # nats by which a wrong candidate that was passed over gains on the others
_DOUBTFUL = 0.02  # the odds that a right candidate cannot be heard, or that a wrong one is the same tune
_NOTHING = -1e4


def _loss(scores: Tensor) -> Tensor:
    """``[lessons, candidates]``, the right one first. Zero is a rival to all, so that queries' scores compare."""
    wrong = scores[:, 1:].logsumexp(1)
    margins = torch.stack((scores[:, 0] - wrong, scores[:, 0], -wrong), 1)
    losses = -torch.logaddexp(F.logsigmoid(margins), np.log(_DOUBTFUL) + F.logsigmoid(margins / 4))
    return (losses @ torch.tensor([1.0, 0.5, 0.5])).mean()


def train_network(lessons: Sequence[Lesson], epochs: int, seed: int = 0) -> StripNetwork:
    torch.manual_seed(seed)
    rng, network = np.random.default_rng(seed), StripNetwork()
    candidates = [np.split(lesson.strips, lesson.counts.cumsum()[:-1]) for lesson in lessons]
    hardness = [rng.normal(10, 1, len(lesson.counts)) for lesson in lessons]
    steps = len(lessons) // _LESSONS_PER_STEP
    optimiser = SOAP(network.parameters(), _RATE, weight_decay=_WEIGHT_DECAY, precondition_frequency=20)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(step / 50, 1 - step / (epochs * steps)))
    for epoch in range(epochs):
        losses = []
        for chosen in np.array_split(rng.permutation(len(lessons)), steps):
            rows = [np.r_[0, 1 + np.argsort(-hardness[at][1:])[:_WRONG_PER_LESSON]] for at in chosen]
            strips = [candidates[at][row] for at, own in zip(chosen, rows, strict=True) for row in own]
            scores = network(torch.from_numpy(np.concatenate(strips)), torch.tensor(list(map(len, strips))))
            by_lesson = scores.split(list(map(len, rows)))
            for at, own, seen in zip(chosen, rows, by_lesson, strict=True):
                hardness[at] += _FORGETTING
                hardness[at][own] = seen.detach().numpy()
            optimiser.zero_grad()
            (loss := _loss(pad_sequence(list(by_lesson), True, _NOTHING))).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 3.0)
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        print(f"epoch {epoch + 1}: loss {np.mean(losses):.3f}", flush=True)
    return network
