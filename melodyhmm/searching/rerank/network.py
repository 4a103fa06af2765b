"""A small network that reads a candidate's strips, and gives the log odds that it is a performance of the query.

``scripts/train_reranker.py`` trains it on made mixes, against the search's own wrong candidates.
"""

from copy import deepcopy
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.features.trackers.lead.tracker import trained
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.rerank.strips import NOTE_COLUMNS, SLICE_COLUMNS, SLICES

WEIGHTS = Path(__file__).with_name("network.safetensors")
_SLICE_UNITS, _UNITS, _ROUNDS = 24, 48, 2
_NOTES_AT_ONCE = 512


class StripNetwork(nn.Module):
    """Each note is read alone, then beside its neighbours and the whole. The notes' evidence adds up."""

    def __init__(self) -> None:
        super().__init__()
        self.slices = nn.Linear(SLICE_COLUMNS, _SLICE_UNITS)
        self.notes = nn.Linear(SLICES * _SLICE_UNITS + NOTE_COLUMNS, _UNITS)
        self.neighbours = nn.ModuleList(nn.Linear(3 * _UNITS, _UNITS) for _ in range(_ROUNDS))
        self.wholes = nn.ModuleList(nn.Linear(_UNITS, _UNITS, bias=False) for _ in range(_ROUNDS))
        self.evidence = nn.Linear(_UNITS, 2)  # what is summed over the notes, and what is averaged

    def forward(self, strips: Tensor, counts: Tensor) -> Tensor:
        """``[notes, COLUMNS]`` bytes, of which each candidate has so many ``counts``, to ``[candidates]``."""
        owners, columns = torch.repeat_interleave(counts, output_size=len(strips)), strips.to(self.notes.bias) / 128 - 1
        goes_on = (owners[1:] == owners[:-1])[:, None]

        def means(rows: Tensor) -> Tensor:
            return rows.new_zeros(len(counts), rows.shape[1]).index_add_(0, owners, rows) / counts[:, None]

        slices = self.slices(columns[:, :-NOTE_COLUMNS].reshape(-1, SLICE_COLUMNS)).relu_()
        notes = self.notes(torch.cat((slices.view(len(strips), -1), columns[:, -NOTE_COLUMNS:]), 1)).relu_()
        for neighbours, whole in zip(self.neighbours, self.wholes, strict=True):
            edge = notes.new_zeros(1, _UNITS)
            before, after = torch.cat((edge, notes[:-1] * goes_on)), torch.cat((notes[1:] * goes_on, edge))
            around = neighbours(torch.cat((before, notes, after), 1)) + whole(means(notes)).index_select(0, owners)
            notes = notes + around.relu_()
        summed, averaged = means(self.evidence(notes)).unbind(1)
        return summed * counts + 10 * averaged


@cache
def _in_double(device: torch.device) -> StripNetwork:
    """In single precision, a score would depend on how many candidates are read with it."""
    return deepcopy(trained(StripNetwork, WEIGHTS, device)).double()


@torch.no_grad()
def padded_log_odds(strips: Tensor, counts: Tensor) -> Tensor:
    """Of ``[candidates, notes, COLUMNS]``. The padding passes for candidates, since dropping it would stall a GPU."""
    with_padding = torch.stack((counts, strips.shape[1] - counts), 1).flatten()
    return _in_double(strips.device)(strips.flatten(0, 1), with_padding)[::2]


@torch.inference_mode()
def log_odds(strips: NDArray, counts: NDArray) -> NDArray:
    """As ``StripNetwork``, with the project's weights. A few candidates are read at a time, to stay in the cache."""
    edges, odds = np.r_[0, counts.cumsum()], [np.zeros(0)]
    cuts = np.unique(edges[:-1] // _NOTES_AT_ONCE, return_index=True)[1]
    for first, last in pairwise([*cuts, len(counts)]):
        rows = strips[edges[first] : edges[last]], counts[first:last]
        odds.append(_in_double(CPU)(*map(torch.from_numpy, rows)).numpy())
    return np.concatenate(odds)
