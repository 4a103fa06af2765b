"""The merge stage: the only code that drops overlaps, applies exclusion zones and joins a query's variants.

A candidate's merit is minus the log of its rate by chance. Every variant that is tried helps chance, and so costs
merit. Which variant wins a stretch is settled by the ``prior`` rates, so that no other file has a say in it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.melody import Melody
from melodyhmm.query.variants import Variant
from melodyhmm.runtime.compiling import kernel
from melodyhmm.searching.candidates import PITCH, Candidates, padded
from melodyhmm.searching.chaining import chain_windows
from melodyhmm.searching.significance import VariantCosts

MOST_OVERLAP = 0.4  # of the shorter of two candidates; beyond it they are one
_MOST_OVERLAP_OF_EQUALS = 0.65  # a tune whose end is like its start can be played again before it is over
_WIDEST_NEAREST_LEAP = 6.5  # semitones
_FITTED = VariantCosts()


class Zone(NamedTuple):
    """A stretch, in seconds, of some parts of the collection."""

    parts: Tensor
    start: float
    end: float


def best_first(candidates: Candidates) -> NDArray:
    """The rows' order: by query, then score. Ties go by position, so that it does not depend on the workers."""
    columns = (candidates.channel, candidates.end, candidates.part, -candidates.score, candidates.query)
    return np.lexsort([column.numpy() for column in columns])


def shortlist(candidates: Candidates, size: int, core_size: int) -> Candidates:
    """The ``size`` best of each query and channel.

    All but the ``core_size`` that any ``top`` gives become ``spare``.
    """
    order = best_first(candidates)
    groups = (candidates.query * (int(candidates.channel.max()) + 1 if len(order) else 1) + candidates.channel).numpy()
    in_core = _among_first(groups[order], ~candidates.spare.numpy()[order], core_size)
    kept = in_core | _among_first(groups[order], np.ones(len(order), bool), size)
    return candidates[order[kept]].where(spare=~in_core[kept])


def best_with_core(candidates: Candidates, most: int, core_size: int, near_tie: float) -> Candidates:
    """Each query's ``core_size`` distinct candidates for any ``top``; and as ``spare``, the rest of its ``most``."""
    eligible, order = np.flatnonzero(~candidates.spare.numpy()), best_first(candidates)
    in_core, kept = np.zeros((2, len(candidates)), bool)
    in_core[eligible[distinct_rows(candidates[eligible], core_size, near_tie)]] = True
    kept[distinct_rows(candidates, most, near_tie)] = True
    return candidates.where(spare=~in_core)[order[(in_core | kept)[order]]]


@kernel()
def _among_first(groups: NDArray, eligible: NDArray, most: int) -> NDArray:
    counts, chosen = np.zeros(groups.max() + 1 if len(groups) else 0, np.int64), np.zeros(len(groups), np.bool_)
    for row, group in enumerate(groups):
        counts[group] += eligible[row]
        chosen[row] = eligible[row] and counts[group] <= most
    return chosen


def distinct(candidates: Candidates, most: int, near_tie: float = 0.0) -> Candidates:
    """Each query's ``most`` best, in order, without any that overlaps a better one in the same part.

    One that lacks less than the share ``near_tie`` of the better one's score may overlap it more.
    """
    return candidates[distinct_rows(candidates, most, near_tie)]


def distinct_rows(candidates: Candidates, most: int, near_tie: float = 0.0) -> NDArray:
    order, columns = best_first(candidates), (candidates.start, candidates.end, candidates.score)
    query, part, start, end, score = (c.numpy()[order] for c in (candidates.query, candidates.part, *columns))
    return order[_unbeaten(query, np.unique(part, return_inverse=True)[1], start, end, score, most, near_tie)]


@kernel()
def _unbeaten(
    query: NDArray, part: NDArray, start: NDArray, end: NDArray, score: NDArray, most: int, near_tie: float
) -> NDArray:
    """The rows that are kept in a part form a list, from its ``latest`` through each one's ``earlier``."""
    kept, count = np.zeros(len(query), np.bool_), 0
    latest, earlier = np.full(len(query), -1), np.full(len(query), -1)
    for row in range(len(query)):
        count *= row > 0 and query[row] == query[row - 1]
        rival, kept[row] = latest[part[row]], count < most
        while kept[row] and rival >= 0 and query[rival] == query[row]:
            share = _MOST_OVERLAP_OF_EQUALS if score[rival] - score[row] < near_tie * score[rival] else MOST_OVERLAP
            shared = min(end[row], end[rival]) - max(start[row], start[rival])
            kept[row] = shared <= share * min(end[row] - start[row], end[rival] - start[rival])
            rival = earlier[rival]
        if kept[row]:
            earlier[row], latest[part[row]], count = latest[part[row]], row, count + 1
    return kept


def overlapping(candidates: Candidates, start: float, end: float) -> Tensor:
    """Which candidates are the same stretch as this one, whatever their parts."""
    shared = candidates.end.clamp(max=end) - candidates.start.clamp(min=start)
    return shared > MOST_OVERLAP * (candidates.end - candidates.start).clamp(max=end - start)


def merge(
    query: Melody,
    variants: Sequence[Variant],
    found: Sequence[Candidates],
    most: int,
    near_tie: float = 0.0,
    zone: Zone | None = None,
    costs: VariantCosts = _FITTED,
) -> Candidates:
    """The query's ``most`` best candidates, from those ``found`` for each variant.

    ``covers`` is then in its own time.
    """
    tables = [_in_query_time(table, variant.melody) for table, variant in zip(found, variants, strict=True)]
    if zone:
        tables = [t[~(torch.isin(t.part, zone.parts) & overlapping(t, zone.start, zone.end))] for t in tables]
    if is_one_whole(variants):
        return distinct(tables[0], most, near_tie)
    wholes, windows = [], []
    hearings = sum(not (variant.is_window or variant.free_octaves) for variant in variants)
    for variant, table in zip(variants, tables, strict=True):
        table = _charged(table, costs.free_octaves + costs.leap * _wide_leaps(table)) if variant.free_octaves else table
        if variant.is_window:
            windows.append(table)
        else:
            wholes.append(_charged(table, costs.hearing * math.log(max(1, hearings))))
    tried = len({variant.melody.notes for variant in variants if variant.is_window})
    chains = chain_windows(windows, query.has_tempo, costs.other_windows)
    table = Candidates.joined([_charged(chains.outlines, costs.partial + math.log(max(1, tried))), *wholes]).where(
        query=0
    )
    rows = distinct_rows(table.where(score=table.merit(table.prior)), len(table))
    rows = rows[best_first(table.where(score=table.merit(table.log_rate))[rows])[:most]]
    notes = [chains.notes(row) if row < len(chains.outlines) else table.notes[row].numpy() for row in rows.tolist()]
    return table[rows].where(notes=padded(notes))


def is_one_whole(variants: Sequence[Variant]) -> bool:
    """Otherwise the model's own scores do not compare, and only merits do."""
    return len(variants) == 1 and not variants[0].is_window


def _in_query_time(candidates: Candidates, melody: Melody) -> Candidates:
    whole = candidates.covers.new_tensor([0.0, melody.seconds])
    return candidates.where(covers=melody.offset + torch.where(candidates.covers.isnan(), whole, candidates.covers))


def _charged(candidates: Candidates, cost: float | Tensor) -> Candidates:
    return candidates.where(log_rate=candidates.log_rate + cost, prior=candidates.prior + cost)


def _wide_leaps(candidates: Candidates) -> Tensor:
    """How many are not to the nearest note of their name."""
    return (candidates.notes[:, :, PITCH].diff().abs() > _WIDEST_NEAREST_LEAP).sum(1).double()
