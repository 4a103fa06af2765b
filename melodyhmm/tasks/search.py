"""Where are these melodies played? Their variants go through the model's pipeline, and are merged into hits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import torch

from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.melody import Melody, Note
from melodyhmm.output.hits import Hit
from melodyhmm.searching import merge
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.hits import hits_of
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.pipeline import prepare, run_pipeline
from melodyhmm.searching.query.variants import Variant, variants_of
from melodyhmm.searching.sharing import open_parts
from melodyhmm.searching.significance import chances, discovery_cut
from melodyhmm.searching.stages import SearchOptions
from melodyhmm.store.listing import Listing
from melodyhmm.store.workspace import Workspace

MOST_HITS = 100_000
_NOTES_IN_A_TABLE = 4_000_000  # with their padding; a larger batch of queries is cut into several
_FEWEST_ROWS = 200  # that a variant has in the table, whatever `top` is
_CANDIDATES_A_LENGTH, _MOST_IN_A_ZONE = 4, 1000  # that can lie in a stretch as long as the melody, and in all


@dataclass(frozen=True)
class SearchSettings:
    """The keys of ``search`` that choose no model and read no query."""

    top: int
    threshold: float
    exact: bool
    exclude_self: bool = False
    false_discovery_rate: float | None = None

    def __post_init__(self) -> None:
        require_number("top", self.top, 1, MOST_HITS, whole=True)
        require_number("threshold", self.threshold, 0, 1)
        if self.false_discovery_rate is not None:
            require_number("false_discovery_rate", self.false_discovery_rate, 0, 1)
        for name in ("exact", "exclude_self"):
            if not isinstance(vars(self)[name], bool):
                raise InputError(f"{name} must be true or false, not {vars(self)[name]!r}")


def search(
    queries: Sequence[Melody], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Each query's ``top`` hits, in order, and the files that failed during the search."""
    hits, skipped = list[Hit](), dict[str, FileError]()
    for batch in _batches([(query, variants_of(query, model)) for query in queries], settings.top):
        zones = [_own_stretch(query, listing) if settings.exclude_self else None for query, _ in batch]
        wanted = settings.top + max(_room_for(zone, variants) for zone, (_, variants) in zip(zones, batch, strict=True))
        # A verse that comes again is searched for once.
        numbers: dict[Melody, int] = {}
        for variant in chain.from_iterable(variants for _, variants in batch):
            numbers.setdefault(_at_zero(variant.melody), len(numbers))
        merged = [list[Candidates]() for _ in batch]
        for midi, recordings in listing.shelves.items():
            if (pipeline := model.pipeline(midi)) is None:
                reason = f"this model cannot search {'MIDI' if midi else 'audio'}"
                skipped |= {recording.name: FileError(recording.name, reason) for recording in recordings.values()}
                continue
            options = SearchOptions(wanted, workspace.device, settings.exact)
            candidates, failed = run_pipeline(pipeline, list(numbers), recordings, options, workspace.pool)
            skipped |= {problem.file: problem for problem in failed}
            by_number = dict(candidates.by_query())
            for (query, variants), zone, tables in zip(batch, zones, merged, strict=True):
                found = [by_number.get(numbers[_at_zero(variant.melody)], candidates[:0]) for variant in variants]
                tables.append(merge.merge(query, variants, found, settings.top, pipeline.near_tie, zone))
        for (query, variants), tables in zip(batch, merged, strict=True):
            by_rarity = model.scores_by_rarity or not merge.is_one_whole(variants)
            ranked = _ranked(Candidates.joined(tables), by_rarity, settings.top)
            chance = chances(ranked.log_rate, listing.seconds)
            matches = torch.where(chance.isnan(), model.finds_only_matches, chance < settings.threshold)
            hits += hits_of(query.name, ranked, chance, matches, listing.recordings)
    return hits, list(skipped.values())


def prepare_search(listing: Listing, model: StagedModel, workspace: Workspace) -> None:
    """Put into the index what the first search would."""
    for midi, recordings in listing.shelves.items():
        if pipeline := model.pipeline(midi):
            prepare(pipeline, recordings, SearchOptions(1, workspace.device))


def judge_batch(hits: list[Hit], queries: set[str], settings: SearchSettings) -> tuple[list[Hit], float | None]:
    """The hits after any false-discovery cut, and how many of ``queries`` would match if no tune were there.

    Other queries' hits stay as they are. A model that gives no ``chance`` has no such number.
    """
    judged = [(hit.chance, hit.query) for hit in hits if hit.query in queries and hit.chance is not None]
    if not judged:
        return hits, None
    cut = settings.threshold
    if settings.false_discovery_rate is not None:
        rarest = dict.fromkeys(queries, 1.0) | {query: chance for chance, query in sorted(judged, reverse=True)}
        cut = discovery_cut(list(rarest.values()), settings.false_discovery_rate)
        hits = [
            replace(hit, match=hit.chance <= cut) if hit.query in queries and hit.chance is not None else hit
            for hit in hits
        ]
    return hits, float(f"{cut * len(queries):.4g}")


def _batches(queries: list[tuple[Melody, list[Variant]]], top: int) -> Iterator[list[tuple[Melody, list[Variant]]]]:
    batch, rows, longest = list[tuple[Melody, list[Variant]]](), 0, 0
    for query, variants in queries:
        more, notes = len(variants) * max(top, _FEWEST_ROWS), max(len(variant.melody.notes) for variant in variants)
        if batch and (rows + more) * max(longest, notes) > _NOTES_IN_A_TABLE:
            yield batch
            batch, rows, longest = [], 0, 0
        batch.append((query, variants))
        rows, longest = rows + more, max(longest, notes)
    if batch:
        yield batch


def _at_zero(melody: Melody) -> Melody:
    """With lengths to the microsecond, since those of equal notes differ in their last bits."""
    notes = tuple(Note(note.pitches, max(1e-6, round(note.seconds, 6)), note.optional) for note in melody.notes)
    return replace(melody, notes=notes, offset=0.0, source=None)


def _own_stretch(query: Melody, listing: Listing) -> merge.Zone | None:
    """Where in the collection the query itself is: in any track of its own piece."""
    if not (recordings := listing.copies_of(query.source)):
        return None
    parts, numbers, _ = open_parts(recordings)
    in_piece = torch.tensor([query.piece in (None, part.origin.piece) for part in parts])
    return merge.Zone(numbers[in_piece], query.offset, query.offset + query.seconds)


def _room_for(zone: merge.Zone | None, variants: list[Variant]) -> int:
    """How many of a variant's candidates the zone may take away."""
    if zone is None:
        return 0
    lengths = (zone.end - zone.start) / min(variant.melody.seconds for variant in variants)
    return min(math.ceil(_CANDIDATES_A_LENGTH * lengths) * len(zone.parts), _MOST_IN_A_ZONE)


def _ranked(candidates: Candidates, by_rarity: bool, top: int) -> Candidates:
    """By rarity, a score is minus the log to base 10 of the chance hits an hour."""
    if by_rarity:
        rarity = -candidates.log_rate / math.log(10)
        candidates = candidates.where(score=rarity.where(rarity.isfinite(), candidates.score))
    return candidates[candidates.score.argsort(descending=True, stable=True)[:top]]
