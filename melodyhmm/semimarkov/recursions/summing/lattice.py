"""Sequences of signed symbols, cut at the boundaries where a segment may start or end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

# What begins at a boundary, as bits. Padding has none, so nothing can end there.
ZEROS_BEGIN = 1
MOVES_BEGIN = 2
INSIDE_RUN = 4
ANYWHERE = ZEROS_BEGIN | MOVES_BEGIN | INSIDE_RUN


class Lattice(NamedTuple):
    """A padded batch. Step ``k`` repeats ``symbols[:, k]`` from ``times[:, k]`` to ``times[:, k + 1]``."""

    times: Tensor  # [batch, boundaries], in symbols
    symbols: Tensor  # [batch, boundaries]
    kinds: Tensor  # [batch, boundaries]
    lengths: Tensor  # [batch], in steps

    @property
    def sizes(self) -> Tensor:
        """The symbols in each sequence, ``[batch]``."""
        return self.times.gather(1, self.lengths[:, None])[:, 0]

    def to(self, device: torch.device) -> "Lattice":
        return Lattice(*(tensor.to(device) for tensor in self))

    def rows(self, first: int, last: int) -> "Lattice":
        """Those sequences, with no more padding than they need."""
        lengths = self.lengths[first:last]
        width = int(lengths.max()) + 1
        times, symbols, kinds = (table[first:last, :width].contiguous() for table in self[:3])
        return Lattice(times, symbols, kinds, lengths)


def full_lattice(symbols: Tensor, lengths: Tensor) -> Lattice:
    """Padded ``[batch, frames]`` symbols, cut after every one."""
    times = torch.arange(symbols.shape[1] + 1, dtype=torch.int32, device=symbols.device).repeat(len(symbols), 1)
    return Lattice(times, F.pad(symbols, (0, 1)).int(), (ANYWHERE * (times <= lengths[:, None])).int(), lengths)


def build_lattice(sequences: Sequence[NDArray], pruned: bool, longest_step: int) -> Lattice:
    """Cut each sequence after every symbol or, if ``pruned``, only between runs.

    Pruning is section 4.1 of the spotting paper: a Z-state covers whole runs of zeros, and an S-state whole runs of
    other symbols. Runs are also cut every ``longest_step`` symbols, so that a state of bounded duration can cross them.
    """
    cuts = [_cut(symbols, pruned, longest_step) for symbols in sequences]
    lengths = np.array([len(times) - 1 for times, _ in cuts])
    times, symbols, kinds = np.zeros((3, len(cuts), lengths.max() + 1), np.int32)
    for row, (sequence, (at, kind)) in enumerate(zip(sequences, cuts, strict=True)):
        times[row] = at[-1] + np.arange(times.shape[1]) - (len(at) - 1)
        times[row, : len(at)], kinds[row, : len(at)], symbols[row, : len(at) - 1] = at, kind, sequence[at[:-1]]
    return Lattice(*map(torch.from_numpy, (times, symbols, kinds, lengths)))


def _cut(symbols: NDArray, pruned: bool, longest_step: int) -> tuple[NDArray, NDArray]:
    count = len(symbols)
    if not pruned or count == 0:
        return np.arange(count + 1), np.full(count + 1, ANYWHERE)
    changes = np.flatnonzero(np.r_[True, symbols[1:] != symbols[:-1]])
    into_run = np.arange(count) - np.repeat(changes, np.diff(np.r_[changes, count]))
    times = np.r_[np.flatnonzero(into_run % longest_step == 0), count]
    zero = symbols == 0
    # The sequence's two ends count as changes between zeros and moves.
    before, after = np.r_[~zero[0], zero][times], np.r_[zero, ~zero[-1]][times]
    return times, np.where(before == after, INSIDE_RUN, np.where(after, ZEROS_BEGIN, MOVES_BEGIN))
