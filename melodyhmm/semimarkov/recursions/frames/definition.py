"""The recursion of ``segments``, where a segment scores its boundary, its duration and the sum of its frames.

The backward pass is the forward pass's gradient, and so needs no definition of its own.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import IMPOSSIBLE, log_sum
from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials
from melodyhmm.semimarkov.recursions.segments import definition as segments
from melodyhmm.semimarkov.recursions.trellis import Trellis


def log_partition(tables: Potentials, extents: Extents) -> Tensor:
    """Sum the scores of all paths through each sequence, and return ``[batch]`` differentiable log sums."""
    alpha = segments.forward(
        _segment_scores(tables, extents), _start_scores(tables), tables.transitions, _staying_scores(tables, extents)
    )
    return log_sum(ending_scores(alpha, tables, extents), -1)


def viterbi(tables: Potentials, extents: Extents) -> Trellis:
    """Find the best way to end each state at each boundary."""
    return segments.viterbi(
        _segment_scores(tables, extents), _start_scores(tables), tables.transitions, _staying_scores(tables, extents)
    )


def ending_scores(alpha: Tensor, tables: Potentials, extents: Extents) -> Tensor:
    """Return the ``[batch, states]`` scores of the whole paths that end in each state."""
    rows = torch.arange(len(alpha), device=alpha.device)
    return alpha[rows, extents.lengths] + tables.final


def gradient(tables: Potentials, extents: Extents, weights: Tensor) -> Potentials:
    """Differentiate the sum of ``log_partition``, weighted by ``[batch]`` ``weights``, with respect to every table."""
    # Leaving inference mode also switches autograd on inside a custom operator, where it is off.
    with torch.inference_mode(False), torch.enable_grad():
        leaves, extents = _as_leaves(tables, extents)
        scores = log_partition(leaves, extents)
        return Potentials(*_pull_back(scores, leaves, weights))


def gradient_of_marginals(tables: Potentials, extents: Extents, weights: Tensor) -> Potentials:
    """Differentiate the sum of the marginals, weighted by ``[batch, frames, states]`` ``weights``.

    The marginals are the gradient of ``log_partition`` with respect to the frames, so this is a second derivative.
    """
    if not tables.frames.numel():
        return Potentials(*map(torch.zeros_like, tables))
    with torch.inference_mode(False), torch.enable_grad():
        leaves, extents = _as_leaves(tables, extents)
        total = log_partition(leaves, extents).sum()
        (marginals,) = torch.autograd.grad(total, leaves.frames, create_graph=True)
        return Potentials(*_pull_back(marginals, leaves, weights))


def _as_leaves(tables: Potentials, extents: Extents) -> tuple[Potentials, Extents]:
    """Copy the inputs, since autograd cannot record tensors that were made in inference mode."""
    leaves = Potentials(*(table.detach().clone().requires_grad_() for table in tables))
    return leaves, Extents(extents.lengths.clone(), extents.reaches.clone())


def _pull_back(results: Tensor, leaves: Potentials, weights: Tensor) -> Sequence[Tensor]:
    """Return the gradient of the weighted sum of ``results`` for each leaf, with zeros for a leaf that is unused."""
    return torch.autograd.grad(results, list(leaves), weights.detach().clone(), materialize_grads=True)


def _start_scores(tables: Potentials) -> Tensor:
    """Return the ``[batch, boundaries, states]`` scores of beginning a path, which only the first boundary allows."""
    batch, frames, _ = tables.frames.shape
    return F.pad(tables.initial.expand(batch, 1, -1), (0, 0, 0, frames), value=IMPOSSIBLE)


def _staying_scores(tables: Potentials, extents: Extents) -> Tensor:
    """Return the ``[batch, frames, states]`` scores of adding each frame to the segment before it, by ``staying``."""
    must_begin = extents.reaches == 1
    return (tables.staying + tables.frames).masked_fill(must_begin[..., None], IMPOSSIBLE)


def _segment_scores(tables: Potentials, extents: Extents) -> Iterator[Tensor]:
    """Yield, for each frame, the ``[batch, longest, states]`` scores of the segments that end with it."""
    inner_durations, last_durations = tables.durations.transpose(1, 2)
    must_begin = extents.reaches == 1
    columns = zip(tables.frames.unbind(1), tables.boundaries.unbind(1), must_begin.unbind(1), strict=True)
    # These are running sums, and not differences of prefix sums, so that an impossible frame gives no NaN.
    sums = inner_durations.new_zeros(len(extents.lengths), *inner_durations.shape)
    for end, (frame, boundary, is_cut) in enumerate(columns, 1):
        continued = sums[:, :-1].masked_fill(is_cut[:, None, None], IMPOSSIBLE)
        sums = torch.cat((boundary[:, None], continued), 1) + frame[:, None]
        is_last = extents.lengths == end
        yield sums + torch.where(is_last[:, None, None], last_durations, inner_durations)
