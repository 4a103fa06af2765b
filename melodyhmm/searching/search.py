"""Searching a collection for a batch of melodies: find places in its audio and in its MIDI, then rank them together."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

from melodyhmm.errors import FileError
from melodyhmm.melody import Melody, Note
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.query.variants import variants_of
from melodyhmm.results.hit import PlainHit
from melodyhmm.runtime.executors import Pool
from melodyhmm.searching.joining import join_variants
from melodyhmm.searching.passes import find_places
from melodyhmm.searching.ranking import Rated, rank_hits, rate_places
from melodyhmm.store.listing import Listing


@contextmanager
def _collecting_only_new_garbage() -> Iterator[None]:
    """A search makes many objects, and each full collection would halt all threads to look through torch's too."""
    if gc.get_freeze_count():  # by the caller, or by another search
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@_collecting_only_new_garbage()
def search_collection(
    melodies: Sequence[Melody],
    collection: Listing,
    model: Model,
    options: SearchOptions,
    threshold: float,
    pool: Pool,
) -> tuple[list[PlainHit], list[FileError]]:
    """Each melody's ``options.top`` hits, in order, and the files that failed during the search."""
    variants = [variants_of(melody, model) for melody in melodies]
    # A verse that comes again is searched for once.
    numbers: dict[Melody, int] = {}
    for variant in chain.from_iterable(variants):
        numbers.setdefault(_at_zero(variant.melody), len(numbers))
    rated, skipped = [list[Rated]() for _ in melodies], list[FileError]()
    for midi in (False, True):
        recordings = {number: r for number, r in enumerate(collection.recordings) if r.midi == midi}
        if not recordings:
            continue
        if (suited := model.suited_to(midi)) is None:
            reason = f"this model cannot search {'MIDI' if midi else 'audio'}"
            skipped += [FileError(recording.name, reason) for recording in recordings.values()]
        else:
            findings = find_places(list(numbers), recordings, suited, options, pool)
            skipped += findings.skipped
            seconds = sum(recording.seconds for recording in recordings.values())
            for melody, own, places in zip(melodies, variants, rated, strict=True):
                found = [rate_places(r.melody, numbers[_at_zero(r.melody)], findings, suited, seconds) for r in own]
                places += join_variants(melody, own, found, options.top)
    hits = []
    for melody, places in zip(melodies, rated, strict=True):
        hits += rank_hits(melody, places, collection, model, options.top, threshold)
    return hits, list({problem.file: problem for problem in skipped}.values())


def _at_zero(melody: Melody) -> Melody:
    """With lengths to the microsecond, since those of equal notes differ in their last bits."""
    notes = tuple(Note(note.pitches, max(1e-6, round(note.seconds, 6)), note.optional) for note in melody.notes)
    return replace(melody, notes=notes, offset=0.0)
