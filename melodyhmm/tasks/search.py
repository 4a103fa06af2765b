"""Search a collection for melodies, and rank each one's hits.

A query is searched for as one or more *variants*: the whole of it, windows of a long one, other octaves, or other ways
of cutting a recording into notes. The model has a *pipeline* of stages for audio and one for written notes, which find
*candidates*: scored places, held as the rows of a table. Each query's candidates are merged, and the best become hits.

A hit's ``chance`` is the probability that unrelated music as long as the collection scores as well. A query that was
taken from the collection has an *own stretch* there, which ``exclude_self`` leaves out.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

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


@dataclass(frozen=True)
class SearchTuning:
    """The hand-set numbers of a search that belong to no stage. They bound its memory, and change no score."""

    notes_in_a_table: int = 4_000_000  # the most notes, padding included, in one batch's table of candidates
    fewest_rows: int = 200  # each variant is reckoned to have at least this many candidates, whatever `top` is
    # With `exclude_self`, more candidates are asked for, to make up for those in the query's own stretch.
    candidates_a_length: int = 4  # how many candidates can lie in a stretch as long as the melody
    most_in_own_stretch: int = 1000  # the limit on those extra candidates


TUNING = SearchTuning()


@dataclass(frozen=True)
class SearchSettings:
    """How many hits a search returns, and which count as matches. ``Collection.search`` describes each field."""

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
        for name, given in (("exact", self.exact), ("exclude_self", self.exclude_self)):
            if not isinstance(given, bool):
                raise InputError(f"{name} must be true or false, not {given!r}")


class _Sought(NamedTuple):
    """A query with the variants that are searched for, and the stretch in which its hits do not count, if any."""

    query: Melody
    variants: list[Variant]
    own_stretch: merge.ExclusionZone | None


def search(
    queries: Sequence[Melody], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Find the best places for each query in a collection.

    Args:
        queries: the melodies to look for.
        listing: the collection's files, with the features that the model reads.
        model: the search model.
        settings: how many hits to keep, and which are matches. ``judge_batch`` applies any false-discovery rate later.
        workspace: the index, the device and the workers.

    Returns:
        Each query's ``top`` hits, in order of query and then of rank; and an error for each file that failed.
    """
    sought = [
        _Sought(query, variants_of(query, model), _own_stretch(query, listing) if settings.exclude_self else None)
        for query in queries
    ]
    hits = []
    skipped: dict[str, FileError] = {}
    for batch in _batches(sought, settings.top):
        tables, failed = _find_candidates(batch, listing, model, settings, workspace)
        skipped |= {problem.file: problem for problem in failed}
        for each, candidates in zip(batch, tables, strict=True):
            hits += _best_hits(each, candidates, listing, model, settings)
    positions = {query.name: position for position, query in enumerate(queries)}
    hits.sort(key=lambda hit: positions[hit.query])
    return hits, list(skipped.values())


def as_written(model: StagedModel) -> StagedModel:
    """Copy a model, so that it looks only for each whole query in the octaves given, and for no variant of it."""
    strict = copy(model)
    strict.as_written = True
    return strict


def prepare_search(listing: Listing, model: StagedModel, workspace: Workspace) -> None:
    """Store in the index what the model's stages derive from the features, so that the first search need not."""
    for midi, recordings in listing.shelves.items():
        if pipeline := model.pipeline(midi):
            prepare(pipeline, recordings, SearchOptions(1, workspace.device))


def judge_batch(hits: list[Hit], queries: set[str], settings: SearchSettings) -> tuple[list[Hit], float | None]:
    """Decide which hits of a batch are matches under any false-discovery rate, and estimate the false matches.

    With such a rate, the threshold on ``chance`` is chosen from each query's lowest ``chance``, by the procedure of
    Benjamini and Hochberg. Without one, no hit changes.

    Args:
        hits: the hits of the whole batch.
        queries: the names of the queries to judge. Other queries' hits stay as they are.
        settings: only ``threshold`` and ``false_discovery_rate`` are used.

    Returns:
        The hits; and how many of the queries would get a match if none of the tunes were there, which is the threshold
        times their number. That is ``None`` if the model gives no ``chance``.
    """
    chances_of: dict[str, list[float]] = {query: [] for query in queries}
    for hit in hits:
        if hit.query in queries and hit.chance is not None:
            chances_of[hit.query].append(hit.chance)
    if not any(chances_of.values()):
        return hits, None
    cut = settings.threshold
    if settings.false_discovery_rate is not None:
        rarest = [min(its_chances, default=1.0) for its_chances in chances_of.values()]
        cut = discovery_cut(rarest, settings.false_discovery_rate)
        hits = [
            replace(hit, match=hit.chance <= cut) if hit.query in queries and hit.chance is not None else hit
            for hit in hits
        ]
    return hits, float(f"{cut * len(queries):.4g}")


def _batches(sought: list[_Sought], top: int) -> Iterator[list[_Sought]]:
    """Divide the queries into batches, each small enough to be searched at once in bounded memory.

    A batch's candidates go into one table. It has a row for each candidate, padded to as many notes as the batch's
    longest variant has. Rows times notes must not pass ``notes_in_a_table``, unless one query alone does.

    The number of candidates that are asked for affects which are found. So the queries of a batch all need the same
    room for their own stretches, and each gets what it would get alone.
    """
    batch: list[_Sought] = []
    rows = 0
    width = 0
    for each in sorted(sought, key=_room_for_own_stretch):
        its_rows = len(each.variants) * max(top, TUNING.fewest_rows)
        its_width = max(len(variant.melody.notes) for variant in each.variants)
        is_full = (rows + its_rows) * max(width, its_width) > TUNING.notes_in_a_table
        if batch and (is_full or _room_for_own_stretch(each) != _room_for_own_stretch(batch[0])):
            yield batch
            batch, rows, width = [], 0, 0
        batch.append(each)
        rows += its_rows
        width = max(width, its_width)
    if batch:
        yield batch


def _find_candidates(
    batch: list[_Sought], listing: Listing, model: StagedModel, settings: SearchSettings, workspace: Workspace
) -> tuple[list[Candidates], list[FileError]]:
    """Run a batch's variants through the pipelines for audio and for notes, and merge each query's candidates.

    Returns:
        A table of candidates for each query; and an error for each file that failed, or that the model cannot search.
    """
    melodies, numbers = _distinct_melodies(batch)
    wanted = settings.top + _room_for_own_stretch(batch[0])
    options = SearchOptions(wanted, workspace.device, settings.exact)
    tables: list[list[Candidates]] = [[] for _ in batch]
    skipped = []
    # `shelves` groups the recordings by whether they are written notes (`midi`) or audio.
    for midi, recordings in listing.shelves.items():
        pipeline = model.pipeline(midi)
        if pipeline is None:
            reason = f"this model cannot search {'MIDI' if midi else 'audio'}"
            skipped += [FileError(recording.name, reason) for recording in recordings.values()]
            continue
        candidates, failed = run_pipeline(pipeline, melodies, recordings, options, workspace.pool)
        skipped += failed
        by_number = dict(candidates.by_query())
        none = candidates[:0]
        for (query, variants, own_stretch), its_numbers, its_tables in zip(batch, numbers, tables, strict=True):
            found = [by_number.get(number, none) for number in its_numbers]
            its_tables.append(merge.merge(query, variants, found, settings.top, pipeline.near_tie, own_stretch))
    return [Candidates.joined(its_tables) for its_tables in tables], skipped


def _distinct_melodies(batch: list[_Sought]) -> tuple[list[Melody], list[list[int]]]:
    """Find the distinct melodies among a batch's variants, so that a verse that comes again is searched for once.

    Returns:
        The distinct melodies; and for each query, the position in that list of each of its variants.
    """
    positions: dict[Melody, int] = {}
    numbers = []
    for each in batch:
        melodies = [_at_zero(variant.melody) for variant in each.variants]
        numbers.append([positions.setdefault(melody, len(positions)) for melody in melodies])
    return list(positions), numbers


def _at_zero(melody: Melody) -> Melody:
    """Normalise a melody so that equal verses compare equal: drop its offset and source, and round its lengths."""
    notes = tuple(Note(note.pitches, max(1e-6, round(note.seconds, 6)), note.optional) for note in melody.notes)
    return replace(melody, notes=notes, offset=0.0, source=None)


def _own_stretch(query: Melody, listing: Listing) -> merge.ExclusionZone | None:
    """Find the stretch of the collection that the query was taken from, in every track of its piece, or ``None``."""
    recordings = listing.copies_of(query.source)
    if not recordings:
        return None
    parts, numbers, _ = open_parts(recordings)
    in_piece = torch.tensor([query.piece in (None, part.origin.piece) for part in parts])
    return merge.ExclusionZone(numbers[in_piece], query.offset, query.offset + query.seconds)


def _room_for_own_stretch(sought: _Sought) -> int:
    """Estimate how many of a variant's candidates may lie in the query's own stretch, and so be discarded.

    The shortest variant fits into the stretch most often, and each track of the piece can have as many candidates.
    The estimate is rounded up to a power of two, so that many queries have the same one, and can share a batch.
    """
    stretch = sought.own_stretch
    if stretch is None:
        return 0
    shortest = min(variant.melody.seconds for variant in sought.variants)
    lengths = (stretch.end - stretch.start) / shortest
    count = math.ceil(TUNING.candidates_a_length * lengths) * len(stretch.parts)
    rounded_up = 2 ** math.ceil(math.log2(max(count, 1)))
    return min(rounded_up, TUNING.most_in_own_stretch)


def _best_hits(
    sought: _Sought, candidates: Candidates, listing: Listing, model: StagedModel, settings: SearchSettings
) -> list[Hit]:
    """Rank one query's merged candidates, and make hits of the ``top`` best.

    The score is the model's own if the query has one whole variant, unless the model ``scores_by_rarity``. Otherwise it
    is the rarity, wherever that is known: 3 means that unrelated music scores as well once in 1,000 hours.
    """
    if model.scores_by_rarity or not merge.is_one_whole(sought.variants):
        # Scores of different pipelines or variants do not compare, but how often chance reaches each of them does.
        rarity = -candidates.log_rate / math.log(10)  # minus the log to base 10 of the chance hits an hour
        candidates = candidates.where(score=rarity.where(rarity.isfinite(), candidates.score))
    order = candidates.score.argsort(descending=True, stable=True)
    best = candidates[order[: settings.top]]
    chance = chances(best.log_rate, listing.seconds)
    matches = torch.where(chance.isnan(), model.finds_only_matches, chance < settings.threshold)
    return hits_of(sought.query, best, chance, matches, listing.recordings)
