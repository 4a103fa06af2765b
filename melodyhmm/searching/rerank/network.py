"""Read a candidate's strips with a small network, which gives the log odds that it is a performance of the query.

A *strip* is a row of bytes for one note. It describes the recording around the note's pitch in a few *slices* of time,
and then the note itself. ``strips.py`` has the layout.

``scripts/train_reranker.py`` trains the network on synthetic mixes, against the search's own wrong candidates.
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
# These settle the shapes and the meaning of the stored weights.
_SLICE_UNITS = 24
_NOTE_UNITS = 48
_ROUNDS = 2  # in each round, every note looks at its neighbours and at the whole candidate
_AVERAGED_NOTES = 10  # the evidence that is averaged over the notes counts as that of so many notes

_NOTES_AT_ONCE = 512  # few enough for their activations to stay in the CPU's cache


class StripNetwork(nn.Module):
    """A network that reads each note alone, then beside its neighbours and the whole, and adds up their evidence."""

    def __init__(self) -> None:
        super().__init__()
        self.slices = nn.Linear(SLICE_COLUMNS, _SLICE_UNITS)
        self.notes = nn.Linear(SLICES * _SLICE_UNITS + NOTE_COLUMNS, _NOTE_UNITS)
        self.neighbours = nn.ModuleList(nn.Linear(3 * _NOTE_UNITS, _NOTE_UNITS) for _ in range(_ROUNDS))
        self.wholes = nn.ModuleList(nn.Linear(_NOTE_UNITS, _NOTE_UNITS, bias=False) for _ in range(_ROUNDS))
        self.evidence = nn.Linear(_NOTE_UNITS, 2)  # what is summed over the notes, and what is averaged

    def forward(self, strips: Tensor, counts: Tensor) -> Tensor:
        """Compute the log odds of each candidate.

        Args:
            strips: ``[notes, COLUMNS]`` bytes, with the notes of one candidate after those of another.
            counts: ``[candidates]``, how many of the notes each has.
        """
        owners = torch.repeat_interleave(counts, output_size=len(strips))
        has_next = (owners[1:] == owners[:-1])[:, None]

        # Scale the bytes to between -1 and 1. Encode each slice, and then each note from its slices and its facts.
        columns = strips.to(self.notes.bias) / 128 - 1
        slices = self.slices(columns[:, :-NOTE_COLUMNS].reshape(-1, SLICE_COLUMNS)).relu_()
        notes = self.notes(torch.cat((slices.view(len(strips), -1), columns[:, -NOTE_COLUMNS:]), 1)).relu_()

        # A neighbour that is missing, or that belongs to another candidate, reads as zeros.
        nothing = notes.new_zeros(1, _NOTE_UNITS)
        for read_neighbours, read_whole in zip(self.neighbours, self.wholes, strict=True):
            before = torch.cat((nothing, notes[:-1] * has_next))
            after = torch.cat((notes[1:] * has_next, nothing))
            from_neighbours = read_neighbours(torch.cat((before, notes, after), 1))
            from_whole = read_whole(_mean_by_candidate(notes, owners, counts)).index_select(0, owners)
            notes = notes + (from_neighbours + from_whole).relu_()

        to_sum, to_average = _mean_by_candidate(self.evidence(notes), owners, counts).unbind(1)
        return to_sum * counts + _AVERAGED_NOTES * to_average


def _mean_by_candidate(by_note: Tensor, owners: Tensor, counts: Tensor) -> Tensor:
    """Average ``[notes, width]`` rows over each candidate's notes. ``owners`` has each note's candidate."""
    sums = by_note.new_zeros(len(counts), by_note.shape[1]).index_add_(0, owners, by_note)
    return sums / counts[:, None]


@cache
def _trained_network(device: torch.device) -> StripNetwork:
    """Load the project's network in double precision.

    In single precision, a score would depend on how many candidates are read with it.
    """
    return deepcopy(trained(StripNetwork, WEIGHTS, device)).double()


@torch.no_grad()
def padded_log_odds(strips: Tensor, counts: Tensor) -> Tensor:
    """Compute the trained network's log odds for ``[candidates, notes, COLUMNS]`` strips, on their device.

    ``counts`` has each candidate's number of real notes, and the rest are padding. Dropping the padding would stall a
    GPU. So each candidate's padding passes for one more candidate, whose odds are thrown away.
    """
    padding_counts = strips.shape[1] - counts
    alternating_counts = torch.stack((counts, padding_counts), 1).flatten()
    odds = _trained_network(strips.device)(strips.flatten(0, 1), alternating_counts)
    return odds[::2]


@torch.inference_mode()
def log_odds(strips: NDArray, counts: NDArray) -> NDArray:
    """Compute the trained network's ``[candidates]`` log odds on the CPU.

    ``strips`` is ``[notes, COLUMNS]``, candidate after candidate, and ``counts`` has each candidate's number of notes.
    """
    note_edges = np.r_[0, counts.cumsum()]
    # The candidates that begin within one block of notes are read together.
    _, block_starts = np.unique(note_edges[:-1] // _NOTES_AT_ONCE, return_index=True)
    odds = np.empty(len(counts))
    for first, last in pairwise([*block_starts, len(counts)]):
        own_strips = torch.from_numpy(strips[note_edges[first] : note_edges[last]])
        own_counts = torch.from_numpy(counts[first:last])
        odds[first:last] = _trained_network(CPU)(own_strips, own_counts).numpy()
    return odds
