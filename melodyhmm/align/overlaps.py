"""Choose the best places at which queries were found, without those that overlap a better one.

The work is done on the device where the columns lie. A GPU runs the torch definition, and the CPU a kernel.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.devices import runs_kernels

# Two places are the same one if they share more than this part of the shorter.
MOST_OVERLAP = 0.4
# Places that score nearly alike may share more: a tune whose end is like its start can begin again before it is over.
_MOST_OVERLAP_OF_EQUALS = 0.65
# The definition runs so many rounds between its tests for the end, since each test waits for the device.
_ROUNDS_UNCHECKED = 8


class Placements(NamedTuple):
    """The columns by which places are ranked and compared. Each is ``[places]``."""

    query: Tensor  # only places of the same query compete
    part: Tensor  # only places in the same part can overlap
    start: Tensor  # seconds
    end: Tensor  # seconds
    score: Tensor  # higher is better
    channel: Tensor  # the channel of salience in which it was found, which breaks the last ties

    def take(self, rows: Tensor) -> "Placements":
        """Select the places at the positions ``rows``."""
        return Placements(*(column.index_select(0, rows) for column in self))


def rank_placements(found: Placements) -> Tensor:
    """Return the order of the rows by query, and then by falling score.

    Ties go by position in the music, so the order does not depend on that in which the rows came.
    """
    return _sorted_by(found.query, -found.score, found.part, found.end, found.channel)


def best_distinct(found: Placements, most: int, near_tie: float = 0.0, compiled: bool = True) -> Tensor:
    """Choose each query's best places, leaving out any that overlaps a better one.

    Args:
        found: the places, in any order.
        most: how many places to choose for each query.
        near_tie: a place that lacks less than this share of a better one's score may overlap it more.
        compiled: whether the CPU may use its kernel in place of the torch definition.

    Returns:
        The chosen rows of ``found``, query after query, with each query's best first.
    """
    order = rank_placements(found)
    everything = torch.ones_like(order, dtype=torch.bool)
    return order[choose_distinct(found.take(order), everything, most, near_tie, compiled)]


def choose_distinct(ranked: Placements, eligible: Tensor, most: int, near_tie: float, compiled: bool = True) -> Tensor:
    """Mark each query's first ``most`` eligible places that no better chosen place overlaps.

    Args:
        ranked: the places, in the order of ``rank_placements``.
        eligible: a ``[places]`` mask. The other places are neither chosen, nor do they displace any.
        most: how many places to choose for each query.
        near_tie: a place that lacks less than this share of a better one's score may overlap it more.
        compiled: whether the CPU may use its kernel in place of the torch definition.

    Returns:
        A ``[places]`` mask.
    """
    if not len(eligible):
        return eligible
    if not runs_kernels(eligible.device, compiled):
        return among_first(ranked.query, _unbeaten(ranked, eligible, near_tie), most)
    _, dense_parts = np.unique(ranked.part.numpy(), return_inverse=True)
    chosen = _choose_in_turn(
        ranked.query.numpy(),
        dense_parts,
        ranked.start.numpy(),
        ranked.end.numpy(),
        ranked.score.numpy(),
        eligible.numpy(),
        most,
        near_tie,
    )
    return torch.from_numpy(chosen)


def among_first(groups: Tensor, eligible: Tensor, most: int) -> Tensor:
    """Mark the rows that are among the first ``most`` eligible ones of their group. A group's rows may lie apart."""
    sorted_groups, order = groups.sort(stable=True)
    sorted_eligible = eligible[order].long()
    eligible_before = sorted_eligible.cumsum(0) - sorted_eligible
    group_starts = torch.searchsorted(sorted_groups, sorted_groups)
    rank_in_group = eligible_before - eligible_before[group_starts]
    is_early = torch.empty_like(eligible).scatter_(0, order, rank_in_group < most)
    return eligible & is_early


def _sorted_by(*columns: Tensor) -> Tensor:
    """Return the order of the rows by the first column, with ties going by each next one."""
    order = columns[-1].argsort(stable=True)
    for column in reversed(columns[:-1]):
        order = order[column[order].argsort(stable=True)]
    return order


def _unbeaten(ranked: Placements, eligible: Tensor, near_tie: float) -> Tensor:
    """Mark the eligible rows that are not overlapped by a better row that is itself marked.

    A row that is displaced frees those that it overlapped, so the marks are computed again until they settle.
    """
    better, worse = _neighbours(ranked)
    is_near_tie = ranked.score[better] - ranked.score[worse] < near_tie * ranked.score[better]
    allowed_share = torch.full_like(better, MOST_OVERLAP, dtype=torch.float64)
    allowed_share.masked_fill_(is_near_tie, _MOST_OVERLAP_OF_EQUALS)

    lengths = ranked.end - ranked.start
    shorter = lengths[better].minimum(lengths[worse])
    shared = ranked.end[better].minimum(ranked.end[worse]) - ranked.start[better].maximum(ranked.start[worse])
    clashes = shared > allowed_share * shorter

    kept = eligible
    while True:
        for _ in range(_ROUNDS_UNCHECKED):
            kept_before = kept
            defeats = torch.zeros_like(ranked.query).index_add_(0, worse, (clashes & kept[better]).long())
            kept = eligible & (defeats == 0)
        if torch.equal(kept_before, kept):
            return kept


def _neighbours(found: Placements) -> tuple[Tensor, Tensor]:
    """List the pairs of one query's places that share any time in a part.

    Returns:
        The lower and the higher row number of each pair, both ``[pairs]``. In ranked rows, the lower is the better.
    """
    order = _sorted_by(found.query, found.part, found.start)
    device = order.device

    # The parts are laid end to end, once for each query, so that one sorted search serves them all.
    keys = torch.stack((found.query, found.part))[:, order]
    begins_part = (keys != keys.roll(1, 1)).any(0)
    part_seconds = found.end.max() - found.start.min() + 1
    origins = begins_part.cumsum(0) * part_seconds
    first_clear = torch.searchsorted(origins + found.start[order], origins + found.end[order])

    # Each place is paired with all those that follow it in this order and start before its end.
    pair_counts = (first_clear - torch.arange(len(order), device=device) - 1).clamp(min=0)
    earlier = torch.repeat_interleave(pair_counts)
    pairs_before = pair_counts.cumsum(0) - pair_counts
    later = earlier + 1 + torch.arange(len(earlier), device=device) - pairs_before[earlier]
    return order[earlier].minimum(order[later]), order[earlier].maximum(order[later])


# Without this kernel, a search of 2,048 indexed MIDI files for one typed query takes 14% longer, and for a batch of
# them 5%. A search of audio, or for a hum, takes 1 to 3% longer.
@kernel()
def _choose_in_turn(
    query: NDArray,
    part: NDArray,
    start: NDArray,
    end: NDArray,
    score: NDArray,
    eligible: NDArray,
    most: int,
    near_tie: float,
) -> NDArray:
    """Mark each query's best places that no better chosen one overlaps, as ``choose_distinct`` does, row after row.

    The arrays are the ``[places]`` columns of ranked ``Placements``, with the parts renumbered so that each is less
    than the number of rows. The chosen rows of a part form a linked list, so a row is compared with those alone.
    """
    chosen = np.zeros(len(query), np.bool_)
    latest_in_part = np.full(len(query), -1)
    chosen_before = np.full(len(query), -1)
    count = 0
    for row in range(len(query)):
        if row > 0 and query[row] != query[row - 1]:
            count = 0
        stays = eligible[row] and count < most
        rival = latest_in_part[part[row]]
        while stays and rival >= 0 and query[rival] == query[row]:
            is_near_tie = score[rival] - score[row] < near_tie * score[rival]
            allowed_share = _MOST_OVERLAP_OF_EQUALS if is_near_tie else MOST_OVERLAP
            shared = min(end[row], end[rival]) - max(start[row], start[rival])
            shorter = min(end[row] - start[row], end[rival] - start[rival])
            stays = shared <= allowed_share * shorter
            rival = chosen_before[rival]
        if stays:
            chosen[row] = True
            chosen_before[row] = latest_in_part[part[row]]
            latest_in_part[part[row]] = row
            count += 1
    return chosen
