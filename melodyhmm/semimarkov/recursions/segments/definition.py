"""The semi-Markov recursion in log space. This file defines it; the kernels only run it faster.

    alpha[t, j] = ⊕ over c of  enter[t - c, j] + segment(j, t - c, t)
    enter[t, j] = start[t, j]  ⊕  ⊕ over i of  alpha[t, i] + A[i, j]

``alpha[t, j]`` scores the paths that end a segment of state j at boundary t, and ``enter[t, j]`` those that begin one.
⊕ is max for the best path and logsumexp for the likelihood. ``segment`` holds the duration's and the emissions' scores.
Factored like this, no tensor has both a duration axis and two state axes. A state that may last for any time has one
more term in alpha, ``alpha[t - 1, j] + staying[t - 1, j]``, by which its segment grows a step at a time.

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

# A semiring's ⊕ over one axis. It returns the result, and the index of the winning term, or None if it adds them up.
Semiring = Callable[[Tensor, int], tuple[Tensor, Tensor | None]]


def _max(scores: Tensor, dim: int) -> tuple[Tensor, Tensor | None]:
    return torch.max(scores, dim)


def _logsumexp(scores: Tensor, dim: int) -> tuple[Tensor, Tensor | None]:
    return log_sum(scores, dim), None


def _steps(
    segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor, staying: Tensor | None, total: Semiring
) -> Iterator[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Run the recursion, and yield three ``[batch, states]`` tensors for each boundary after the first.

    They are alpha; the best segment's length less one; and the state from which it is best to enter, plus one, with 0
    for beginning a path. A semiring that has no winners gives ``None`` for the last two. ``total`` is ⊕, and
    the other arguments are those of ``forward``.
    """
    starts = start.unbind(1)
    stays = None if staying is None else staying.unbind(1)
    entered = starts[0][:, None]  # enter[t - 1], enter[t - 2], ...
    alpha = torch.full_like(starts[0], IMPOSSIBLE)
    length: Tensor | None = torch.zeros_like(alpha, dtype=torch.int64)
    for step, (ending_here, starting_here) in enumerate(zip(segments, starts[1:], strict=True)):
        entered = entered[:, : ending_here.shape[1]]
        reach = entered.shape[1]
        ways_to_end = entered + ending_here[:, :reach]
        if stays is not None:
            ways_to_end = torch.cat((ways_to_end, (alpha + stays[step])[:, None]), 1)
        alpha, winner = total(ways_to_end, 1)
        if winner is not None and length is not None:
            has_stayed = winner == reach  # the extra, last term won: the segment before grew by a step
            winner = torch.where(has_stayed, length + 1, winner)
        length = winner

        ways_to_enter = torch.cat((starting_here[:, None], alpha[:, :, None] + log_transitions), 1)
        enter, source = total(ways_to_enter, 1)
        entered = torch.cat((enter[:, None], entered), 1)
        yield alpha, length, source


def forward(
    segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor, staying: Tensor | None = None
) -> Tensor:
    """Sum over all paths, and return the differentiable ``[batch, boundaries, states]`` alpha.

    Args:
        segments: For each boundary after the first, the ``[batch, reach, states]`` scores of what ends there.
        start: ``[batch, boundaries, states]``, the score of beginning a path.
        log_transitions: ``[states, states]``, from row to column.
        staying: ``[batch, steps, states]``, the score of adding each step to the segment that ends before it.
    """
    alphas = [alpha for alpha, _, _ in _steps(segments, start, log_transitions, staying, _logsumexp)]
    nothing_ends = torch.full_like(start[:, 0], IMPOSSIBLE)
    return torch.stack([nothing_ends, *alphas], 1)


def viterbi(
    segments: Iterable[Tensor], start: Tensor, log_transitions: Tensor, staying: Tensor | None = None
) -> Trellis:
    """Find the best paths in any graph, by a loop over time. The arguments are those of ``forward``."""
    alpha, lengths, sources = _empty_trellis(start)
    for t, (best, length, source) in enumerate(_steps(segments, start, log_transitions, staying, _max), 1):
        assert length is not None and source is not None
        alpha[:, t] = best
        lengths[:, t] = length
        sources[:, t] = source
    return _with_pointers(alpha, lengths, sources)


def viterbi_by_state(
    advance: Callable[[int, Tensor], tuple[Tensor, Tensor]], start: Tensor, log_transitions: Tensor
) -> Trellis:
    """Find the same best paths by a loop over states, with each step vectorised over batch, time and duration.

    A left-to-right graph takes one pass. Backward transitions take one more for each time that a best path uses one.
    ``advance(j, enter)`` maps state ``j``'s ``[batch, boundaries]`` enter scores to what ``best_segments`` returns.
    """
    alpha, lengths, sources = _empty_trellis(start)
    allowed = (log_transitions > IMPOSSIBLE).cpu()
    is_left_to_right = not allowed.tril().any()
    while True:
        before = alpha.clone()
        for state, column in enumerate(allowed.T):
            predecessors = column.nonzero()[:, 0].to(start.device)
            arriving = alpha[:, :, predecessors] + log_transitions[predecessors, state]
            enter, best = torch.cat((start[:, :, state, None], arriving), 2).max(2)
            # As in `_steps`, a source is the state before plus one, and 0 begins a path.
            sources[:, :, state] = F.pad(predecessors + 1, (1, 0))[best]
            alpha[:, :, state], lengths[:, :, state] = advance(state, enter)
        if is_left_to_right or torch.equal(alpha, before):
            return _with_pointers(alpha, lengths, sources)


def best_segments(enter: Tensor, segments: Tensor) -> tuple[Tensor, Tensor]:
    """Choose one state's best segment to end at each boundary.

    Args:
        enter: ``[batch, boundaries]``, the score of entering the state at each boundary.
        segments: ``[batch, boundaries, reach]``, the score of the segment of each length that ends there.

    Returns:
        The state's alpha, and the best length less one, each ``[batch, boundaries]`` like ``enter``.
    """
    return torch.max(look_back(enter, segments.shape[2], IMPOSSIBLE) + segments, 2)


def look_back(values: Tensor, reach: int, fill: float = 0) -> Tensor:
    """Gather each boundary's recent past: ``result[b, t, d] = values[b, t - 1 - d]``, or ``fill`` before the start."""
    padded = F.pad(values, (reach, 0), value=fill)
    return padded[:, :-1].unfold(1, reach, 1).flip(2)


def _empty_trellis(start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make tables for the three results of ``_steps``, in which no path ends yet."""
    pointers = torch.zeros(start.shape, dtype=torch.int64, device=start.device)
    return torch.full_like(start, IMPOSSIBLE), pointers, pointers.clone()


def _with_pointers(alpha: Tensor, lengths: Tensor, sources: Tensor) -> Trellis:
    """Turn the results of ``_steps`` into a trellis, by looking up each segment's source where it began."""
    c = lengths + 1
    boundaries = torch.arange(alpha.shape[1], device=alpha.device)
    began = (boundaries[:, None] - c).clamp(min=0)
    return Trellis(alpha, sources.gather(1, began) - 1, c)
