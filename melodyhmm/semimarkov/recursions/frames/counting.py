"""Count how often paths use each potential, in the shapes in which the caller gave them.

A *potential* is an entry in one of the tables of log scores. An *open* state is one that may last for any time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.semimarkov.logspace import IMPOSSIBLE
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.frames.preparing import Prepared
from melodyhmm.semimarkov.recursions.trellis import PathSegments


class PotentialCounts(NamedTuple):
    """How often paths use each potential. A table has its potential's shape, so most are totals over the batch.

    Attributes:
        log_partition: ``[batch]``, the log sum over the paths that were counted: all of them, or only the best.
        frames: ``[batch, frames, states]``, the probability of being in each state.
        transitions: ``[states, states]``, the number of moves from each row's state to each column's.
        durations: ``[states, longest]``, the number of segments of each length.
        initial: ``[states]``, the number of sequences that begin in each state.
        boundaries: ``[batch, frames, states]``, the probability that a segment of each state begins at a frame.
        final: ``[states]``, the number of sequences that end in each state.
        staying: ``[states]``, the number of frames after their first that the segments of an open state have.
    """

    log_partition: Tensor
    frames: Tensor
    transitions: Tensor
    durations: Tensor
    initial: Tensor
    boundaries: Tensor
    final: Tensor
    staying: Tensor


def count_segments(segments: PathSegments, prepared: Prepared) -> Potentials:
    """Count how often the ``segments`` of one path for each sequence use each of the recursion's tables."""
    tables = prepared.tables
    batch, frame_count, state_count = tables.frames.shape
    rows, states, starts, ends = segments
    ones = tables.frames.new_ones(len(rows))

    moves = segments.moves(state_count).to(ones.dtype)
    initial = moves[-1, :-1]
    transitions = moves[:-1, :-1]
    final = moves[:-1, -1]

    # An open state's segment uses the duration of one frame, and stays for the rest.
    further_frames = ends - starts - 1
    stays = further_frames.where(tables.staying[states] > IMPOSSIBLE, 0)
    staying = torch.zeros_like(tables.staying).index_add_(0, states, stays.to(ones.dtype))
    is_last = ends == prepared.extents.lengths[rows]
    durations = torch.zeros_like(tables.durations)  # [2, states, longest]; a last segment counts in the second table
    durations.index_put_((is_last.long(), states, further_frames - stays), ones, accumulate=True)

    # Put +1 where a segment starts and -1 where it ends. The running sum is then 1 in the segment's frames.
    changes = ones.new_zeros(batch, frame_count + 1, state_count)
    changes.index_put_((rows, starts, states), ones)
    boundaries = changes[:, :-1].clone()
    changes.index_put_((rows, ends, states), -ones, accumulate=True)
    frames = changes.cumsum(1)[:, :-1]
    return Potentials(initial, transitions, final, durations, staying, boundaries, frames)


def as_callers_counts(scores: Tensor, counts: Potentials, prepared: Prepared) -> PotentialCounts:
    """Convert the recursion's results to counts of the tables that the caller gave, by undoing what ``prepare`` did.

    If the sequences are censored, their end may cut the last segment short. That segment then counts for every duration
    that it could have had, in proportion to their scores.

    Args:
        scores: ``[batch]``, the recursion's log sums or best scores, without ``prepared.offsets``.
        counts: How often paths use each entry of ``prepared.tables``.
        prepared: The inputs of the recursion.
    """
    inner_counts, last_counts = counts.durations
    staying = counts.staying
    if prepared.censored:
        durations, at_least_as_long = prepared.tables.durations
        # A segment seen for n frames adds P(d) / P(at least n) to each duration d >= n.
        log_weights = torch.where(last_counts > 0, last_counts.log() - at_least_as_long, IMPOSSIBLE)
        last_counts = (durations + log_weights.logcumsumexp(1)).exp()
        unseen_stays = 1 / torch.expm1(-prepared.tables.staying)  # the mean of a geometric distribution
        staying = staying + counts.final * unseen_stays

    tables = PotentialCounts(
        log_partition=scores + prepared.offsets,
        frames=counts.frames,
        transitions=counts.transitions,
        durations=inner_counts + last_counts,
        initial=counts.initial,
        boundaries=counts.boundaries,
        final=counts.final,
        staying=staying,
    )
    return PotentialCounts(*(table.to(prepared.result_type) for table in tables))
