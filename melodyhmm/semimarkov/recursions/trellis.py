"""What a Viterbi recursion leaves behind, and the paths read from it.

A sequence of ``K`` steps has boundaries ``0..K``. A segment of ``c`` steps that ends at ``t`` covers ``t - c..t``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

OUTSIDE = -1  # the predecessor of a path's first segment


class Trellis(NamedTuple):
    """The best way to end each state at each boundary. Every tensor is ``[batch, boundaries, states]``."""

    alpha: Tensor  # its log score
    psi: Tensor  # the state before, or OUTSIDE
    c: Tensor  # the steps spent in the state


class Endings(NamedTuple):
    """The cells of a trellis from which paths are traced, ``[paths]`` each. The state ``OUTSIDE`` gives no path."""

    rows: Tensor
    boundaries: Tensor
    states: Tensor
    variants: Tensor

    def pick(self, chosen: Tensor) -> "Endings":
        return Endings(*(column[chosen] for column in self))


class PathSegments(NamedTuple):
    """The segments of many paths, path after path and in order of time, ``[segments]`` each."""

    paths: Tensor  # the number of the path
    states: Tensor
    starts: Tensor
    ends: Tensor

    def moves(self, states: int) -> Tensor:
        """How often each state follows each other, ``[states + 1, states + 1]``. The last of each is the outside."""
        joined = self.paths[1:] == self.paths[:-1]
        outside = self.states.new_full((min(1, len(self.states)),), states)
        before = torch.cat((outside, torch.where(joined, self.states[:-1], states)))
        lasts = self.states[torch.cat((~joined, outside > 0))]
        moves = torch.cat((before * (states + 1) + self.states, lasts * (states + 1) + states))
        return moves.bincount(minlength=(states + 1) ** 2).view(states + 1, -1)

    def by_path(self, paths: int, *more: Tensor) -> list[tuple[Tensor, ...]]:
        """Each path's states, starts and ends, and its part of ``more``, on the CPU."""
        sizes = self.paths.bincount(minlength=paths).tolist()
        return list(zip(*(column.cpu().split(sizes) for column in (*self[1:], *more)), strict=True))


@dataclass(frozen=True)
class Segmentation:
    """A best path: segment ``i`` is in ``states[i]`` from frame ``starts[i]`` up to, not including, ``ends[i]``.

    Where there is no path, ``score`` is ``-inf`` and the tensors are empty. A ``VDHMM`` also says, in ``summed[i]``,
    whether δ̂ explained the segment, and a ``SemiMarkovCRF`` gives its posterior in ``probabilities[i]``.
    """

    score: float
    states: Tensor
    starts: Tensor
    ends: Tensor
    summed: Tensor | None = None
    probabilities: Tensor | None = None

    @property
    def durations(self) -> Tensor:
        """Frames in each segment, ``[segments]``."""
        return self.ends - self.starts

    @property
    def labels(self) -> Tensor:
        """The state in each frame, ``[frames]``."""
        return self.states.repeat_interleave(self.durations)
