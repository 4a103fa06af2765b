"""The graph that the chain recursion runs on, and the limits of its 16-bit arithmetic."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import FULL_SALIENCE

LONGEST_NODE = 0xFFFF // FULL_SALIENCE  # frames whose sum still fits in 16 bits
FULL_SCORE = 8000  # what the gains along a path may add up to
FLOOR = -32768
NO_PATH = -16384  # scores below this come from FLOOR
START = -1


class Chain(NamedTuple):
    """The graph, with nodes in an order in which edges point forward. All arrays are int32."""

    rows: NDArray  # [nodes], the row of salience that each node reads
    lengths: NDArray  # [nodes, rates], in frames
    stretches: NDArray  # [nodes, rates]: with `gains`, turns a sum into gain * mean; see `fixed_point`
    gains: NDArray  # [nodes, rates]
    first_edge: NDArray  # [nodes + 1]: node n's edges are first_edge[n]..first_edge[n + 1]
    origins: NDArray  # [edges], a node or START
    edge_scores: NDArray  # [edges]
    start_scores: NDArray  # [rates]
    move_costs: NDArray  # [farthest move]: the extra cost of the first, second, ... step of a move; not decreasing
    final_scores: NDArray  # [nodes], FLOOR where a path may not end

    @property
    def longest(self) -> int:
        """The most frames that a path can span."""
        return int(self.lengths.max(1).sum())

    @property
    def reach_back(self) -> int:
        """The most nodes that any edge spans."""
        targets = np.repeat(np.arange(len(self.rows)), np.diff(self.first_edge))
        return int(np.max((targets - self.origins)[self.origins != START], initial=0))


def fixed_point(lengths: NDArray, gains: NDArray) -> tuple[NDArray, NDArray]:
    """Factors with ``(sum * stretch) * gain >> 16 == gains * sum / (lengths * FULL_SALIENCE)``, rounded down.

    The stretch fills 16 bits first, so that short and long nodes are equally precise.
    """
    stretches = LONGEST_NODE // lengths
    return stretches.astype(np.int32), np.round(65536 * gains / (FULL_SALIENCE * lengths * stretches)).astype(np.int32)
