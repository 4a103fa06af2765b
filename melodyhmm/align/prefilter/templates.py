"""Describe the melodies that the prefilter runs, and the limits of its 8-bit arithmetic.

A *template* is a melody as a chain of *nodes*, one for each note. A *rate* is one of the tempos that are tried. A node
earns a *level*, which is the mean salience of its *row* of pitch over a *span* of frames.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.align.chain.batches import stacked
from melodyhmm.runtime.transfers import upload

MOST_SCORE = 255  # a score is one byte
FULL_LEVEL = 15  # a level is a mean of salience in four bits
GAIN_SHIFT = 3  # a node earns level * gain >> GAIN_SHIFT
MOST_GAIN = MOST_SCORE // FULL_LEVEL  # the greatest gain for which level * gain fits in a byte
SPANS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 29, 38, 50, 64])  # the frames that a level may be the mean of
WIDEST_SPAN = int(SPANS[-1])
# A level is sum * reciprocal >> 16. These are 2¹⁴ / span, rounded up, so that six bits of salience become four.
RECIPROCALS = -(-(1 << 14) // SPANS)


class Templates(NamedTuple):
    """A batch of chains without branches, with their nodes end to end. All its arrays are int32.

    Attributes:
        first_node: ``[templates + 1]``. Template ``i`` has the nodes from ``first_node[i]`` to ``first_node[i + 1]``.
        rows: ``[nodes]``. The row of salience that each node reads.
        lengths: ``[nodes, rates]``. The frames that a node lasts at each rate. They must not decrease with the rate.
        spans: ``[nodes, rates]``. The index in SPANS of the level that a node earns.
        gains: ``[nodes, rates]``. The factor of that level, which is at most MOST_GAIN.
        start_scores: ``[templates, rates]``. The score with which a path begins at each rate, from 0 to 255.
        move_costs: ``[templates]``. The cost of a move to a neighbouring rate.
        bars: ``[nodes]``. What an optional node pays if it is played, or 0 for a node that must be played.
        free: Whether each node may have any rate, at no cost. Only the first start score then counts.
    """

    first_node: NDArray
    rows: NDArray
    lengths: NDArray
    spans: NDArray
    gains: NDArray
    start_scores: NDArray
    move_costs: NDArray
    bars: NDArray
    free: bool = False

    @property
    def longest(self) -> int:
        """Count the most frames that a path of any template can span."""
        at_slowest_rate = np.add.reduceat(self.lengths[:, -1], self.first_node[:-1])
        return int(at_slowest_rate.max())


class PaddedTemplates(NamedTuple):
    """``Templates`` on a device, with a row for each. Short ones are padded with optional nodes too costly to play."""

    rows: Tensor  # [templates, nodes]
    by_rate: Tensor  # [templates, nodes, 3, rates]: lengths, spans and gains
    bars: Tensor  # [templates, nodes]
    start_scores: Tensor  # [templates, rates], or one column if the templates are free
    move_costs: Tensor  # [templates]

    @classmethod
    def of(cls, templates: Templates, device: torch.device) -> "PaddedTemplates":
        """Pad templates to one number of nodes, and send them to a device."""

        def by_template(table: NDArray, padding: int) -> Tensor:
            return upload(stacked(np.split(table, templates.first_node[1:-1]), padding), device)

        by_rate = np.stack((templates.lengths, templates.spans, templates.gains), axis=1)
        start_scores = templates.start_scores[:, :1] if templates.free else templates.start_scores
        return cls(
            rows=by_template(templates.rows, padding=0),
            by_rate=by_template(by_rate, padding=0),
            bars=by_template(templates.bars, padding=MOST_SCORE),
            start_scores=upload(start_scores, device),
            move_costs=upload(templates.move_costs, device),
        )

    def take(self, numbers: slice) -> "PaddedTemplates":
        """Pick a run of the templates."""
        return PaddedTemplates(*(table[numbers] for table in self))
