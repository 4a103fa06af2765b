"""The chains that the prefilter runs, and the limits of its 8-bit arithmetic."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FULL_LEVEL = 15
GAIN_SHIFT = 3
MOST_GAIN = 255 // FULL_LEVEL
SPANS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 29, 38, 50, 64])  # frames that a level is the mean of
RECIPROCALS = -(-(1 << 14) // SPANS)  # level = sum * reciprocal >> 16


class Templates(NamedTuple):
    """A batch of chains without branches, their nodes end to end. All arrays are int32."""

    first_node: NDArray  # [templates + 1]
    rows: NDArray  # [nodes], the row of salience that each node reads
    lengths: NDArray  # [nodes, rates], in frames; not decreasing with the rate
    spans: NDArray  # [nodes, rates], indices into SPANS
    gains: NDArray  # [nodes, rates], at most MOST_GAIN
    start_scores: NDArray  # [templates, rates], from 0 to 255
    move_costs: NDArray  # [templates], of a move to a neighbouring rate

    @property
    def longest(self) -> int:
        """The most frames that a path can span."""
        return int(np.add.reduceat(self.lengths[:, -1], self.first_node[:-1]).max())
