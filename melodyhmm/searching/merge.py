"""The merge stage: the only code that applies exclusion zones and joins a query's variants.

A candidate's merit is minus the log of its rate by chance. Every variant that is tried helps chance, and so costs
merit. Which variant wins a stretch is settled by the ``prior`` rates, so that no other file has a say in it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import PITCH, Candidates, padded
from melodyhmm.searching.chaining import chain_windows
from melodyhmm.searching.query.variants import Variant
from melodyhmm.searching.ranking import best_first, distinct, distinct_rows, overlapping
from melodyhmm.searching.significance import VariantCosts

_WIDEST_NEAREST_LEAP = 6.5  # semitones
_FITTED = VariantCosts()


class Zone(NamedTuple):
    """A stretch, in seconds, of some parts of the collection."""

    parts: Tensor
    start: float
    end: float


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
