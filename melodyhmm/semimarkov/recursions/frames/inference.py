"""Segments whose score is a duration's plus the sum of their frames': the ordinary semi-Markov model."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.devices import Backend, backend_for
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, log_sum
from melodyhmm.semimarkov.recursions.frames.cpu import viterbi_kernel
from melodyhmm.semimarkov.recursions.segments.definition import (
    forward,
    viterbi,
)
from melodyhmm.semimarkov.recursions.trellis import Segmentation, Trellis, best_paths


class Potentials(NamedTuple):
    """Everything that scores a path, as log probabilities."""

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states], from row to column
    final: Tensor  # [states]
    durations: Tensor  # [states, longest]; column d is for d + 1 frames
    emissions: Tensor  # [batch, frames, states]


class FrameTrellis:
    """Inference over ``potentials`` for sequences of ``lengths`` (``[batch]``) frames.

    If ``censored``, the last segment may be cut short by the sequence's end.
    """

    def __init__(self, potentials: Potentials, lengths: Tensor, censored: bool) -> None:
        self.potentials, self.lengths = potentials, lengths
        self.last_durations = _at_least(potentials.durations) if censored else potentials.durations

    def log_likelihood(self) -> Tensor:
        """The sum over all paths, ``[batch]``."""
        alpha = forward(self._segments(), self._start(), self.potentials.transitions)
        rows = torch.arange(len(alpha), device=alpha.device)
        return log_sum(alpha[rows, self.lengths] + self.potentials.final, -1)

    @torch.no_grad()
    def viterbi(self, compiled: bool = True) -> Trellis:
        """The best-path trellis: by a kernel if ``compiled``, and otherwise by the torch definition."""
        initial, transitions, _, durations, emissions = self.potentials
        backend = backend_for(emissions.device, compiled)
        if backend is Backend.TORCH:
            return viterbi(self._segments(), self._start(), transitions)
        tables = (initial, transitions, durations.T, self.last_durations.T, emissions)
        inputs = [table.detach().to(emissions.dtype).contiguous() for table in tables] + [self.lengths.contiguous()]
        if backend is Backend.TRITON:
            from melodyhmm.semimarkov.recursions.frames import triton

            return triton.viterbi(*inputs)
        return Trellis(*map(torch.from_numpy, viterbi_kernel(*(tensor.numpy() for tensor in inputs))))

    def decode(self) -> list[Segmentation]:
        return best_paths(self.viterbi(), self.lengths, self.potentials.final.detach())

    def best_path_score(self) -> Tensor:
        """The best paths' scores, ``[batch]``. Their gradients count how often each potential is used."""
        initial, transitions, final, durations, emissions = self.potentials
        scores = []
        for path, frame_scores in zip(self.decode(), emissions.unbind(0), strict=True):
            if not len(path.states):
                scores.append(emissions.new_tensor(IMPOSSIBLE))
                continue
            states, columns, labels = (v.to(emissions.device) for v in (path.states, path.durations - 1, path.labels))
            score = initial[states[0]] + transitions[states[:-1], states[1:]].sum() + final[states[-1]]
            score = score + durations[states[:-1], columns[:-1]].sum() + self.last_durations[states[-1], columns[-1]]
            scores.append(score + frame_scores[: len(labels)].gather(1, labels[:, None]).sum())
        return torch.stack(scores)

    def _start(self) -> Tensor:
        batch, frames, _ = self.potentials.emissions.shape
        return F.pad(self.potentials.initial.expand(batch, 1, -1), (0, 0, 0, frames), value=IMPOSSIBLE)

    def _segments(self) -> Iterator[Tensor]:
        # Running sums, not differences of prefix sums, so that an impossible frame gives no NaN.
        emissions, durations = self.potentials.emissions, self.potentials.durations.T
        sums = emissions.new_zeros(len(emissions), *durations.shape)
        for end, frame in enumerate(emissions.unbind(1), 1):
            sums = F.pad(sums[:, :-1], (0, 0, 1, 0)) + frame[:, None]
            yield sums + torch.where((self.lengths == end)[:, None, None], self.last_durations.T, durations)


def _at_least(log_durations: Tensor) -> Tensor:
    """The log probability of each duration or a longer one."""
    # A finite floor keeps the gradient of logcumsumexp free of NaN.
    floor = -1e4
    tails = log_durations.clamp(min=floor).flip(-1).logcumsumexp(-1).flip(-1)
    possible = (log_durations > IMPOSSIBLE).flip(-1).cumsum(-1).flip(-1) > 0
    return tails.masked_fill(~possible, IMPOSSIBLE)
