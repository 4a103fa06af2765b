"""Sequences of signed symbols, cut at the boundaries where a segment may start or end.

A *run* is a stretch of equal symbols, and a *move* is any symbol but zero. A *step* is what lies between two
boundaries: one symbol in a full lattice, and a run or a part of one in a pruned lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

# The kinds of boundary, as bits. INSIDE_RUN has zeros on both sides, or moves on both sides, even if those differ.
# Padding has no bit, so nothing can end there.
ZEROS_BEGIN = 1
MOVES_BEGIN = 2
INSIDE_RUN = 4
ANYWHERE = ZEROS_BEGIN | MOVES_BEGIN | INSIDE_RUN


class Lattice(NamedTuple):
    """A padded batch of sequences. Step ``k`` repeats ``symbols[:, k]`` from ``times[:, k]`` to ``times[:, k + 1]``."""

    times: Tensor  # [batch, boundaries], in symbols; they go on rising through the padding
    symbols: Tensor  # [batch, boundaries]
    kinds: Tensor  # [batch, boundaries]: the bits above
    lengths: Tensor  # [batch], in steps

    @property
    def sizes(self) -> Tensor:
        """The number of symbols in each sequence, ``[batch]``."""
        return self.times.gather(1, self.lengths[:, None])[:, 0]

    def to(self, device: torch.device) -> "Lattice":
        return Lattice(*(tensor.to(device) for tensor in self))

    def rows(self, first: int, last: int) -> "Lattice":
        """Take the sequences from ``first`` to before ``last``, with no more padding than they need."""
        lengths = self.lengths[first:last]
        boundaries = int(lengths.max()) + 1
        return Lattice(
            times=self.times[first:last, :boundaries].contiguous(),
            symbols=self.symbols[first:last, :boundaries].contiguous(),
            kinds=self.kinds[first:last, :boundaries].contiguous(),
            lengths=lengths,
        )


def full_lattice(symbols: Tensor, lengths: Tensor) -> Lattice:
    """Cut padded ``[batch, frames]`` symbols after every one, on their own device."""
    batch, frames = symbols.shape
    times = torch.arange(frames + 1, dtype=torch.int32, device=symbols.device).repeat(batch, 1)
    kinds = ANYWHERE * (times <= lengths[:, None])
    return Lattice(times, F.pad(symbols, (0, 1)).int(), kinds.int(), lengths)


def build_lattice(sequences: Sequence[NDArray], pruned: bool, longest_step: int) -> Lattice:
    """Cut sequences of symbols into a lattice, on the CPU.

    Pruning is section 4.1 of Pikrakis and Theodoridis's paper on melody spotting: a state that emits zeros (a Z-state)
    covers whole runs of zeros, and any other (an S-state) whole runs of other symbols.

    Args:
        sequences: the ``[symbols]`` integers of each sequence.
        pruned: whether to cut only between runs. Otherwise there is a boundary after every symbol.
        longest_step: when pruning, runs are also cut every so many symbols, so that a state of bounded duration can
            cross them.
    """
    cuts = [_cut(sequence, pruned, longest_step) for sequence in sequences]
    lengths = np.array([len(cut_times) - 1 for cut_times, _ in cuts])
    boundaries = lengths.max() + 1
    times = np.zeros((len(cuts), boundaries), np.int32)
    symbols = np.zeros_like(times)
    kinds = np.zeros_like(times)
    for row, (cut_times, cut_kinds) in enumerate(cuts):
        steps = lengths[row]
        times[row, :steps] = cut_times[:-1]
        times[row, steps:] = cut_times[-1] + np.arange(boundaries - steps)
        symbols[row, :steps] = sequences[row][cut_times[:-1]]
        kinds[row, : steps + 1] = cut_kinds
    return Lattice(*map(torch.from_numpy, (times, symbols, kinds, lengths)))


def boundary_rules(
    covers_zeros: Tensor, is_free: Tensor, starts_inside: Tensor | None = None, ends_inside: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the kinds of boundary at which each state may start and end in a pruned lattice, ``[states]`` each.

    Args:
        covers_zeros: true for a state that starts and ends with whole runs of zeros. Any other does so with moves.
        is_free: true for a state that may start and end at any boundary.
        starts_inside: true for a state that may also start inside a run; by default none may.
        ends_inside: true for a state that may also end inside a run; by default none may.

    Returns:
        A ``SummingModel``'s ``starts_at`` and ``ends_at``, in the bits that head this module.
    """
    starts_at = torch.where(covers_zeros, ZEROS_BEGIN, MOVES_BEGIN).masked_fill(is_free, ANYWHERE).int()
    ends_at = torch.where(covers_zeros, MOVES_BEGIN, ZEROS_BEGIN).masked_fill(is_free, ANYWHERE).int()
    if starts_inside is not None:
        starts_at |= INSIDE_RUN * starts_inside
    if ends_inside is not None:
        ends_at |= INSIDE_RUN * ends_inside
    return starts_at, ends_at


def _cut(symbols: NDArray, pruned: bool, longest_step: int) -> tuple[NDArray, NDArray]:
    """Return the time and the kind of each of one sequence's boundaries, its two ends included."""
    count = len(symbols)
    if not pruned or count == 0:
        return np.arange(count + 1), np.full(count + 1, ANYWHERE)

    run_starts = np.flatnonzero(np.r_[True, symbols[1:] != symbols[:-1]])
    run_lengths = np.diff(np.r_[run_starts, count])
    place_in_run = np.arange(count) - np.repeat(run_starts, run_lengths)
    times = np.r_[np.flatnonzero(place_in_run % longest_step == 0), count]

    # The sequence's two ends count as changes between zeros and moves.
    is_zero = symbols == 0
    zero_before = np.r_[~is_zero[0], is_zero][times]
    zero_after = np.r_[is_zero, ~is_zero[-1]][times]
    what_begins = np.where(zero_after, ZEROS_BEGIN, MOVES_BEGIN)
    return times, np.where(zero_before == zero_after, INSIDE_RUN, what_begins)
