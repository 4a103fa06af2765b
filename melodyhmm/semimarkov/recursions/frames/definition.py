"""The recursion of ``segments``, where a segment's score is a duration's plus the sum of its frames'.

The backward pass is the forward pass's gradient, and so needs no definition of its own.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, log_sum
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.segments import definition as segments
from melodyhmm.semimarkov.recursions.trellis import Trellis


def log_likelihood(tables: Potentials, lengths: Tensor) -> Tensor:
    """The sum over all paths, ``[batch]``."""
    alpha = segments.forward(_segments(tables, lengths), _start(tables), tables.transitions)
    return log_sum(alpha[torch.arange(len(alpha), device=alpha.device), lengths] + tables.final, -1)


def expected_counts(tables: Potentials, lengths: Tensor) -> tuple[Tensor, Potentials]:
    """The log likelihoods, and the gradient of their sum."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = Potentials(*(table.detach().clone().requires_grad_() for table in tables))
        scores = log_likelihood(leaves, lengths.clone())
        counts = torch.autograd.grad(scores.sum(), list(leaves), materialize_grads=True)
    return scores.detach(), Potentials(*counts)


def viterbi(tables: Potentials, lengths: Tensor) -> Trellis:
    return segments.viterbi(_segments(tables, lengths), _start(tables), tables.transitions)


def _start(tables: Potentials) -> Tensor:
    batch, frames, _ = tables.emissions.shape
    return F.pad(tables.initial.expand(batch, 1, -1), (0, 0, 0, frames), value=IMPOSSIBLE)


def _segments(tables: Potentials, lengths: Tensor) -> Iterator[Tensor]:
    # Running sums, not differences of prefix sums, so that an impossible frame gives no NaN.
    inner, last = tables.durations.transpose(1, 2)
    sums = inner.new_zeros(len(lengths), *inner.shape)
    for end, frame in enumerate(tables.emissions.unbind(1), 1):
        sums = F.pad(sums[:, :-1], (0, 0, 1, 0)) + frame[:, None]
        yield sums + torch.where((lengths == end)[:, None, None], last, inner)
