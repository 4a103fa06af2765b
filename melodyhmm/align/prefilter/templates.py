"""The chains that the prefilter runs, and the limits of its 8-bit arithmetic."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.batches import stacked
from melodyhmm.runtime.transfers import upload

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
    bars: NDArray  # [nodes]: what an optional node pays if it is played; 0 for one that must be
    free: bool = False  # whether each node may have any rate, at no cost. The first start score then counts

    @property
    def longest(self) -> int:
        """The most frames that a path can span."""
        return int(np.add.reduceat(self.lengths[:, -1], self.first_node[:-1]).max())


class Padded(NamedTuple):
    """Templates on a device, with a row each. A node that is padding is optional, and never worth its bar."""

    rows: Tensor  # [templates, nodes]
    by_rate: Tensor  # [templates, nodes, 3, rates]: lengths, spans and gains
    bars: Tensor  # [templates, nodes]
    start_scores: Tensor  # [templates, rates], or one column if they are free
    move_costs: Tensor  # [templates]

    @classmethod
    def of(cls, templates: Templates, device: torch.device) -> "Padded":
        by_node = ((templates.rows, 0), (np.stack(templates[2:5], 1), 0), (templates.bars, 255))
        tables = [stacked(np.split(table, templates.first_node[1:-1]), padding) for table, padding in by_node]
        starts = templates.start_scores[:, :1] if templates.free else templates.start_scores
        return cls(*(upload(table, device) for table in (*tables, starts, templates.move_costs)))
