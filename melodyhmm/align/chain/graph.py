"""Describe the graph that the chain recursion runs on, and the limits of its 16-bit arithmetic.

A *chain* is a melody as a graph, in which a *node* is a note. A node earns the mean salience of its *row*, which is one
band of pitch, over the frames that it lasts. A *rate* is one of the tempos that are tried.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import FULL_SALIENCE

LONGEST_NODE = 0xFFFF // FULL_SALIENCE  # the most frames whose sum of salience still fits in 16 bits
FULL_SCORE = 8000  # what the gains along a path may add up to
FLOOR = -32768  # the least int16, which stands for the log of zero
NO_PATH = -16384  # a score below this began at FLOOR, and so is of no real path
START = -1  # the origin of an edge by which a path begins


class Chain(NamedTuple):
    """A graph whose nodes are in such an order that every edge points forward. All its arrays are int32.

    Attributes:
        rows: ``[nodes]``. The row of salience that each node reads.
        lengths: ``[nodes, rates]``. The frames that a node lasts at each rate.
        stretches: ``[nodes, rates]``. The first factor of ``fixed_point``, by which a sum of salience becomes a score.
        gains: ``[nodes, rates]``. The second factor.
        first_edge: ``[nodes + 1]``. The edges into node ``n`` go from ``first_edge[n]`` to ``first_edge[n + 1]``.
        origins: ``[edges]``. The node that each edge leaves, or START.
        edge_scores: ``[edges]``. What a path earns by taking each edge.
        start_scores: ``[rates]``. What a path earns by beginning at each rate.
        move_costs: ``[farthest move]``. What the first, second, ... step of a change of rate adds to its cost. These
            must not decrease.
        final_scores: ``[nodes]``. What a path earns by ending in each node, or FLOOR where it may not end.
    """

    rows: NDArray
    lengths: NDArray
    stretches: NDArray
    gains: NDArray
    first_edge: NDArray
    origins: NDArray
    edge_scores: NDArray
    start_scores: NDArray
    move_costs: NDArray
    final_scores: NDArray

    @property
    def longest(self) -> int:
        """Count the most frames that a path can span."""
        return int(self.lengths.max(axis=1).sum())

    @property
    def reach_back(self) -> int:
        """Count the most nodes that any edge spans. The recursion can forget the nodes that lie farther back."""
        targets = np.repeat(np.arange(len(self.rows)), np.diff(self.first_edge))
        spans = targets - self.origins
        return int(np.max(spans[self.origins != START], initial=0))


def fixed_point(lengths: NDArray, gains: NDArray) -> tuple[NDArray, NDArray]:
    """Find the two integer factors that turn a node's sum of salience into its score without a division.

    With them, ``(sum * stretch) * gain >> 16`` is ``gains * sum / (lengths * FULL_SALIENCE)``, rounded down. The
    stretch fills 16 bits first, so that short and long nodes are equally precise.

    Args:
        lengths: The frames that each node lasts.
        gains: What each node earns if its salience is full throughout.

    Returns:
        ``Chain.stretches`` and ``Chain.gains``, both in the shape of ``lengths``.
    """
    stretches = LONGEST_NODE // lengths
    fixed_gains = np.round(65536 * gains / (FULL_SALIENCE * lengths * stretches))
    return stretches.astype(np.int32), fixed_gains.astype(np.int32)
