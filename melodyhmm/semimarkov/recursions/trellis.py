"""The tables that a Viterbi recursion fills, and the paths that are read from them.

A sequence of ``K`` steps has boundaries ``0..K``. A segment of ``c`` steps that ends at ``t`` covers ``t - c..t``. A
*step* is a frame or, in the summing recursion, one or more equal symbols. A *variant* is one of several versions of a
model, such as one for each tempo, that are decoded side by side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

OUTSIDE = -1  # the predecessor of a path's first segment


class Trellis(NamedTuple):
    """The best way to end each state at each boundary. Every tensor is ``[batch, boundaries, states]``."""

    alpha: Tensor  # the log score of the best path that ends the state here
    psi: Tensor  # the state before it on that path, or OUTSIDE
    c: Tensor  # the steps spent in the state


class Endings(NamedTuple):
    """The cells of a trellis from which paths are traced, ``[paths]`` each. The state ``OUTSIDE`` gives no path."""

    rows: Tensor  # the sequence's index in the batch
    boundaries: Tensor  # the boundary at which the path ends
    states: Tensor
    variants: Tensor

    def pick(self, chosen: Tensor) -> "Endings":
        """Keep the endings that a mask or a list of indices chooses."""
        return Endings(*(column[chosen] for column in self))


class PathSegments(NamedTuple):
    """The segments of many paths, path after path and in order of time, ``[segments]`` each."""

    paths: Tensor  # the number of the path
    states: Tensor
    starts: Tensor  # the boundary before the segment's first step
    ends: Tensor  # the boundary after its last

    def moves(self, states: int) -> Tensor:
        """Count how often each state follows each other, ``[states + 1, states + 1]``, from row to column.

        The last row counts the paths that begin in each state, and the last column those that end there.
        """
        outside = states
        size = states + 1
        is_first = self.paths != F.pad(self.paths, (1, 0), value=-1)[:-1]
        is_last = is_first.roll(-1)
        origins = torch.where(is_first, outside, self.states.roll(1))
        arrivals = origins * size + self.states
        departures = self.states[is_last] * size + outside
        return torch.cat((arrivals, departures)).bincount(minlength=size**2).view(size, size)

    def by_path(self, paths: int, *more: Tensor) -> list[tuple[Tensor, ...]]:
        """Return, for each of so many ``paths``, a tuple of its states, starts, ends and ``more``, on the CPU."""
        sizes = self.paths.bincount(minlength=paths).tolist()
        columns = (self.states, self.starts, self.ends, *more)
        pieces = [column.cpu().split(sizes) for column in columns]
        return list(zip(*pieces, strict=True))

    def padded(self, paths: int, frames: int, *more: Tensor) -> tuple[Tensor, Tensor]:
        """Lay the segments out in tensors whose sizes a compiler can know, as ``PaddedSegmentation`` takes them.

        Returns:
            Each path's number of segments, ``[paths]``; and ``[paths, columns, frames]`` integers, in which the
            columns are the states, the starts, the ends and any ``more``. No path has more segments than frames.
        """
        counts = self.paths.bincount(minlength=paths)
        columns = torch.stack((self.states, self.starts, self.ends, *more), 1)
        is_segment = torch.arange(frames, device=counts.device) < counts[:, None]
        table = counts.new_zeros(paths, columns.shape[1], frames)
        table.mT[is_segment] = columns
        return counts, table


@dataclass(frozen=True)
class Segmentation:
    """A best path: segment ``i`` is in ``states[i]`` from frame ``starts[i]`` up to, not including, ``ends[i]``.

    Where there is no path, ``score`` is ``-inf`` and the tensors are empty. A ``VDHMM`` also says, in ``summed[i]``,
    whether the segment was scored by the sum of its symbols (δ̂) and not by each in turn. A ``SemiMarkovCRF`` gives its
    posterior in ``probabilities[i]``.
    """

    score: float
    states: Tensor
    starts: Tensor
    ends: Tensor
    summed: Tensor | None = None
    probabilities: Tensor | None = None

    @property
    def durations(self) -> Tensor:
        """The number of frames in each segment, ``[segments]``."""
        return self.ends - self.starts

    @property
    def labels(self) -> Tensor:
        """The state in each frame, ``[frames]``."""
        return self.states.repeat_interleave(self.durations)


class PaddedSegmentation(Segmentation):
    """A ``Segmentation`` that a compiled graph can return, because its tensors have sizes that are known beforehand.

    The padding is cut off, and the score becomes a float, only when an attribute is read.

    Args:
        score: The path's score, as a tensor with no axes.
        count: Its number of segments, likewise.
        segments: ``[3, frames]``, whose first ``count`` columns hold a segment's state, start and end. The summing
            recursion adds a fourth row, for ``summed``.
    """

    # The compiler of torch 2.9 passes the defaults of the dataclass's fields to any subclass.
    def __init__(self, score: Tensor, count: Tensor, segments: Tensor, **_: None) -> None:
        self._score = score
        self._count = count
        self._segments = segments

    @property
    def score(self) -> float:
        return self._score.item()

    @property
    def states(self) -> Tensor:
        return self._row(0)

    @property
    def starts(self) -> Tensor:
        return self._row(1)

    @property
    def ends(self) -> Tensor:
        return self._row(2)

    @property
    def summed(self) -> Tensor | None:
        return self._row(3).bool() if len(self._segments) > 3 else None

    def _row(self, row: int) -> Tensor:
        """Return one row of ``segments`` without its padding: 0 for states, 1 starts, 2 ends and 3 ``summed``."""
        return self._segments[row].narrow(0, 0, int(self._count.item()))


def padded_segmentations(scores: Tensor, counts: Tensor, segments: Tensor) -> list[Segmentation]:
    """Turn the padded results of a custom operator into a ``Segmentation`` for each sequence, on the CPU.

    ``scores`` is ``[batch]``. ``counts`` and ``segments`` are the two results of ``PathSegments.padded``.
    """
    rows = zip(scores.cpu().unbind(), counts.cpu().unbind(), segments.cpu().unbind(), strict=True)
    return [PaddedSegmentation(*row) for row in rows]
