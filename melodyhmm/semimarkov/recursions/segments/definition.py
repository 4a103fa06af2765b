"""The semi-Markov recursion in log space. This file defines it; the kernels only run it faster.

    alpha[t, j] = ⊕ over c of  enter[t - c, j] + segment(j, t - c, t)
    enter[t, j] = start[t, j]  ⊕  ⊕ over i of  alpha[t, i] + A[i, j]

⊕ is max for the best path and logsumexp for the likelihood. ``segment`` holds the duration's and the emissions' scores.
Factored like this, no tensor has both a duration axis and two state axes.

Shapes: ``start`` is ``[batch, boundaries, states]``, the score of beginning a path there. ``log_transitions`` is
``[states, states]``, from row to column. On an axis named ``reach``, index ``d`` stands for a segment of ``d + 1``
steps.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, log_sum
from melodyhmm.semimarkov.recursions.trellis import Trellis

# Sums over an axis, and says which term won where that has a meaning.
Semiring = Callable[[Tensor, int], tuple[Tensor, Tensor | None]]


def _max(scores: Tensor, dim: int) -> tuple[Tensor, Tensor | None]:
    return torch.max(scores, dim)


def _logsumexp(scores: Tensor, dim: int) -> tuple[Tensor, Tensor | None]:
    return log_sum(scores, dim), None


def _steps(
    segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor, total: Semiring
) -> Iterator[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Yield alpha, the best length less one and the best source plus one, at boundaries 1, 2, ..."""
    starts = start.unbind(1)
    entered = starts[0][:, None]  # enter[t - 1], enter[t - 2], ...
    for ending_here, starting_here in zip(segments, starts[1:], strict=True):
        reach = ending_here.shape[1]
        entered = entered[:, :reach]
        alpha, length = total(entered + ending_here[:, : entered.shape[1]], 1)
        enter, source = total(torch.cat((starting_here[:, None], alpha[:, :, None] + log_transitions), 1), 1)
        entered = torch.cat((enter[:, None], entered), 1)
        yield alpha, length, source


def forward(segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor) -> Tensor:
    """Alpha summed over all paths, ``[batch, boundaries, states]``; differentiable.

    ``segments`` gives, for each boundary after the first, the ``[batch, reach, states]`` scores of what ends there.
    """
    alphas = [alpha for alpha, _, _ in _steps(segments, start, log_transitions, _logsumexp)]
    return torch.stack([torch.full_like(start[:, 0], IMPOSSIBLE), *alphas], 1)


def viterbi(segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor) -> Trellis:
    """Best paths in any graph, by a loop over time. Arguments as for ``forward``."""
    alpha, lengths, sources = _empty_trellis(start)
    for t, step in enumerate(_steps(segments, start, log_transitions, _max), 1):
        for table, values in zip((alpha, lengths, sources), step, strict=True):
            assert values is not None
            table[:, t] = values
    return _with_pointers(alpha, lengths, sources)


def viterbi_by_state(
    advance: Callable[[int, Tensor], tuple[Tensor, Tensor]], start: Tensor, log_transitions: Tensor
) -> Trellis:
    """The same best paths by a loop over states, each step vectorised over batch, time and duration.

    A left-to-right graph takes one pass. Backward transitions take one more for each time that a best path uses one.
    ``advance(j, enter)`` maps state ``j``'s ``[batch, boundaries]`` enter scores to what ``best_segments`` returns.
    """
    alpha, lengths, sources = _empty_trellis(start)
    allowed = (log_transitions > IMPOSSIBLE).cpu()
    while True:
        before = alpha.clone()
        for state, column in enumerate(allowed.T):
            predecessors = column.nonzero()[:, 0].to(start.device)
            arriving = alpha[:, :, predecessors] + log_transitions[predecessors, state]
            enter, best = torch.cat((start[:, :, state, None], arriving), 2).max(2)
            sources[:, :, state] = F.pad(predecessors + 1, (1, 0))[best]
            alpha[:, :, state], lengths[:, :, state] = advance(state, enter)
        if not allowed.tril().any() or torch.equal(alpha, before):
            return _with_pointers(alpha, lengths, sources)


def best_segments(enter: Tensor, segments: Tensor) -> tuple[Tensor, Tensor]:
    """One state's alpha and best length less one, ``[batch, boundaries]``. ``segments`` also has ``reach``."""
    return torch.max(look_back(enter, segments.shape[2], IMPOSSIBLE) + segments, 2)


def look_back(values: Tensor, reach: int, fill: float = 0) -> Tensor:
    """``result[b, t, d] = values[b, t - 1 - d]``, or ``fill`` before the sequence's start."""
    return F.pad(values, (reach, 0), value=fill)[:, :-1].unfold(1, reach, 1).flip(2)


def _empty_trellis(start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    pointers = torch.zeros(start.shape, dtype=torch.int64, device=start.device)
    return torch.full_like(start, IMPOSSIBLE), pointers, pointers.clone()


def _with_pointers(alpha: Tensor, lengths: Tensor, sources: Tensor) -> Trellis:
    c = lengths + 1
    began = (torch.arange(alpha.shape[1], device=alpha.device)[:, None] - c).clamp(min=0)
    return Trellis(alpha, sources.gather(1, began) - 1, c)
