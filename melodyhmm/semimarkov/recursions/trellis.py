"""What a Viterbi recursion leaves behind, and the best paths read from it.

A sequence of ``K`` steps has boundaries ``0..K``. A segment of ``c`` steps that ends at ``t`` covers ``t - c..t``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

OUTSIDE = -1  # the predecessor of a path's first segment


class Trellis(NamedTuple):
    """The best way to end each state at each boundary. Every tensor is ``[batch, boundaries, states]``."""

    alpha: Tensor  # its log score
    psi: Tensor  # the state before, or OUTSIDE
    c: Tensor  # the steps spent in the state


@dataclass(frozen=True)
class Segmentation:
    """A best path: segment ``i`` is in ``states[i]`` from frame ``starts[i]`` up to, not including, ``ends[i]``.

    Where there is no path, ``score`` is ``-inf`` and the tensors are empty.
    """

    score: float
    states: Tensor
    starts: Tensor
    ends: Tensor

    @property
    def durations(self) -> Tensor:
        """Frames in each segment, ``[segments]``."""
        return self.ends - self.starts

    @property
    def labels(self) -> Tensor:
        """The state in each frame, ``[frames]``."""
        return self.states.repeat_interleave(self.durations)


@njit(cache=True, nogil=True)
def backtrack(psi: NDArray, c: NDArray, end: int, state: int) -> NDArray:
    """Follow ``[boundaries, states]`` pointers from ``state`` at ``end``. Rows of state, start and end, in order."""
    segments = []
    while state != OUTSIDE:
        start = end - c[end, state]
        segments.append((state, start, end))
        end, state = start, psi[end, state]
    return np.array(segments[::-1], np.int64)


def best_paths(trellis: Trellis, lengths: Tensor, log_final: Tensor) -> list[Segmentation]:
    """The best path through the whole of each sequence. ``lengths`` is ``[batch]``, ``log_final`` ``[states]``."""
    rows = torch.arange(len(lengths), device=lengths.device)
    scores, states = (trellis.alpha[rows, lengths] + log_final).max(-1)
    psi, c = trellis.psi.cpu().numpy(), trellis.c.cpu().numpy()
    paths = []
    for row, (score, state, length) in enumerate(zip(scores.tolist(), states.tolist(), lengths.tolist(), strict=True)):
        segments = backtrack(psi[row], c[row], length, state) if score > -np.inf else np.zeros((0, 3), np.int64)
        paths.append(Segmentation(score, *torch.from_numpy(segments).unbind(1)))
    return paths
