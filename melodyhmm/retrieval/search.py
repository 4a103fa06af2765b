"""Searching a collection for a batch of melodies: find places in its audio and in its MIDI, then rank them together."""

from collections.abc import Sequence

from melodyhmm.errors import FileError
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.hit import PlainHit
from melodyhmm.retrieval.collection import Collection
from melodyhmm.retrieval.executors import Pool
from melodyhmm.retrieval.passes import find_places
from melodyhmm.retrieval.ranking import Rated, rank_hits, rate_places


def search_collection(
    melodies: Sequence[Melody],
    collection: Collection,
    model: Model,
    options: SearchOptions,
    threshold: float,
    pool: Pool,
) -> tuple[list[PlainHit], list[FileError]]:
    """Each melody's ``options.top`` hits, in order, and the files that failed during the search."""
    rated, skipped = [list[Rated]() for _ in melodies], list[FileError]()
    for midi in (False, True):
        recordings = {number: r for number, r in enumerate(collection.recordings) if r.midi == midi}
        if not recordings:
            continue
        if (suited := model.suited_to(midi)) is None:
            reason = f"this model cannot search {'MIDI' if midi else 'audio'}"
            skipped += [FileError(recording.name, reason) for recording in recordings.values()]
        else:
            findings = find_places(melodies, recordings, suited, options, pool)
            skipped += findings.skipped
            seconds = sum(recording.seconds for recording in recordings.values())
            for number in findings.places:
                rated[number] += rate_places(melodies[number], number, findings, suited, seconds)
    hits = []
    for melody, own in zip(melodies, rated, strict=True):
        hits += rank_hits(melody, own, collection, model, options.top, threshold)
    return hits, list({problem.file: problem for problem in skipped}.values())
