"""The merge stage: combine the candidates of a query's variants into one ranked list, and apply exclusion zones.

No other code does either.

A *variant* is one form in which a query was searched for: the whole melody, a *window* (an excerpt of a long one), the
melody with each note free to be in any octave, or another *hearing* (transcription) of a recorded query.

The scores of different variants do not compare, so candidates are ranked by their *rate*: how many as good an hour of
unrelated music would hold. Lower is better, and a candidate's *merit* is minus the log of its rate. Each variant that
is tried gives luck another opening, so a *cost* is added to its log rates.

The column ``prior`` is the log rate by the null model alone, and ``log_rate`` is that corrected by the collection's own
scores. Which of two overlapping candidates survives is settled by ``prior``, so that no other file has a say in it.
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

# A leap of more semitones than this does not go to the nearest note of its name.
_WIDEST_NEAREST_LEAP = 6.5
_FITTED_COSTS = VariantCosts()


class ExclusionZone(NamedTuple):
    """A stretch of some parts of the collection, in which nothing is to be found."""

    parts: Tensor  # their numbers in the whole collection
    start: float  # seconds
    end: float  # seconds


def merge(
    query: Melody,
    variants: Sequence[Variant],
    found: Sequence[Candidates],
    most: int,
    near_tie: float = 0.0,
    zone: ExclusionZone | None = None,
    costs: VariantCosts = _FITTED_COSTS,
) -> Candidates:
    """Choose a query's best candidates from those that were found for its variants.

    The candidates of windows that continue one another are first joined into *chains*, each of which counts as one
    candidate. The chains then compete with the candidates of the whole variants.

    Args:
        query: the melody as it was given.
        variants: the forms in which it was searched for.
        found: a table for each variant, with ``prior`` and ``log_rate`` filled in if the model has a null model.
        most: how many candidates to return at most.
        near_tie: a candidate that falls short of a better one's score by less than this share may overlap it more. It
            applies only to a query with one whole variant.
        zone: where no candidate may lie, such as the stretch from which the query was cut.
        costs: what each kind of variant adds to the log of a rate.

    Returns:
        The candidates, the best first. Their ``covers`` (the stretch of the query that each one matches) are seconds in
        the query's own file.
    """
    tables = []
    for variant, table in zip(variants, found, strict=True):
        table = _in_query_time(table, variant.melody)
        tables.append(_outside(table, zone) if zone else table)
    if is_one_whole(variants):
        return distinct(tables[0], most, near_tie)

    wholes, windows = _charge_variants(variants, tables, costs)
    chains = chain_windows(windows, query.has_tempo, costs.other_windows)
    different_windows = {variant.melody.notes for variant in variants if variant.is_window}
    # Trying n windows gives about n times as many chance matches, which adds log(n) to the log rate.
    chain_cost = costs.partial + math.log(max(1, len(different_windows)))
    # `outlines` has a row for each chain, without notes. These rows come first, so a chain's number is its row.
    # `where` sets a column: all rows get one query number, so that they compete with each other.
    rivals = Candidates.joined([_charged(chains.outlines, chain_cost), *wholes]).where(query=0)

    rows = _rarest_distinct_rows(rivals, most)
    # Only the chains that were chosen have their notes joined.
    chain_count = len(chains.outlines)
    notes = [chains.notes(row) if row < chain_count else rivals.notes[row].numpy() for row in rows.tolist()]
    return rivals[rows].where(notes=padded(notes))


def is_one_whole(variants: Sequence[Variant]) -> bool:
    """Check whether a query is looked for in just one way, and whole. Only then do the model's own scores compare."""
    return len(variants) == 1 and not variants[0].is_window


def _in_query_time(candidates: Candidates, melody: Melody) -> Candidates:
    """Shift ``covers`` from the seconds of a variant's ``melody`` to those of the query's file.

    Where ``covers`` is NaN, it becomes the whole of ``melody``.
    """
    whole = candidates.covers.new_tensor([0.0, melody.seconds])
    covers = torch.where(candidates.covers.isnan(), whole, candidates.covers)
    return candidates.where(covers=melody.offset + covers)


def _outside(candidates: Candidates, zone: ExclusionZone) -> Candidates:
    """Drop the candidates that lie in the zone."""
    in_zone = torch.isin(candidates.part, zone.parts) & overlapping(candidates, zone.start, zone.end)
    return candidates[~in_zone]


def _charge_variants(
    variants: Sequence[Variant], tables: Sequence[Candidates], costs: VariantCosts
) -> tuple[list[Candidates], list[Candidates]]:
    """Add to each variant's log rates the cost of freeing its octaves, and of trying several hearings.

    Only whole variants pay for the hearings. The cost of being a window is not added here, since a chain of windows
    pays it only once.

    Returns:
        The tables of the whole variants, and those of the windows.
    """
    hearings = sum(not (variant.is_window or variant.free_octaves) for variant in variants)
    hearing_cost = costs.hearing * math.log(max(1, hearings))
    wholes = []
    windows = []
    for variant, table in zip(variants, tables, strict=True):
        if variant.free_octaves:
            table = _charged(table, costs.free_octaves + costs.leap * _wide_leaps(table))
        if variant.is_window:
            windows.append(table)
        else:
            wholes.append(_charged(table, hearing_cost))
    return wholes, windows


def _rarest_distinct_rows(rivals: Candidates, most: int) -> Tensor:
    """Drop candidates that overlap one of lower ``prior``, and return the ``most`` rows of lowest ``log_rate`` left."""
    by_prior = rivals.where(score=rivals.merit(rivals.prior))
    survivors = distinct_rows(by_prior, len(rivals))
    by_corrected = rivals.where(score=rivals.merit(rivals.log_rate))
    order = best_first(by_corrected[survivors])
    return survivors[order[:most]]


def _charged(candidates: Candidates, cost: float | Tensor) -> Candidates:
    """Add ``cost`` to both of the log rates."""
    return candidates.where(log_rate=candidates.log_rate + cost, prior=candidates.prior + cost)


def _wide_leaps(candidates: Candidates) -> Tensor:
    """Count each candidate's leaps of more than a tritone, where the same note in another octave would be nearer."""
    intervals = candidates.notes[:, :, PITCH].diff().abs()
    return (intervals > _WIDEST_NEAREST_LEAP).sum(1).double()
