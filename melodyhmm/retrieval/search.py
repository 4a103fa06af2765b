"""Searching a collection for a batch of melodies: a pass over everything, a pass over the best places, and ranking."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from melodyhmm.errors import FileError
from melodyhmm.frontend.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.hit import AlignedNote, Hit
from melodyhmm.results.occurrence import Occurrence, best_first, distinct
from melodyhmm.retrieval.collection import Collection
from melodyhmm.retrieval.executors import Pool
from melodyhmm.retrieval.recordings import Recording

_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # of audio, and of MIDI
_SHARD_FILES = 4096
_MELODIES_PER_TASK = 32
_PLACES_PER_TASK = 4000
_LAST_TASK_PIECES = 3
_PARTS_PER_RECORDING = 1 << 24  # a part's number is its recording's times this, plus its own
_SHORTEST_HOURS = 1 / 60  # chance was not measured on less music than this


class _Task(NamedTuple):
    melodies: dict[int, Melody]
    recordings: dict[int, Recording]
    rough: dict[int, list[Occurrence]] | None = None


class _Outcome(NamedTuple):
    found: dict[int, list[Occurrence]]
    tracks: dict[int, int | None]  # by part
    skipped: list[FileError]


def search_collection(
    melodies: Sequence[Melody],
    collection: Collection,
    model: Model,
    options: SearchOptions,
    threshold: float,
    pool: Pool,
) -> tuple[list[Hit], list[FileError]]:
    """Each melody's ``options.top`` hits, in order, and the files that failed during the search.

    A hit is a ``match`` when the probability that chance gives as good a score in this collection is under
    ``threshold``.
    """
    ranked: list[list[tuple[float, float, Occurrence]]] = [[] for _ in melodies]
    tracks, skipped = dict[int, int | None](), list[FileError]()
    for midi in (False, True):
        recordings = {number: r for number, r in enumerate(collection.recordings) if r.midi == midi}
        if (suited := model.suited_to(midi)) is None:
            skipped += [
                FileError(r.name, f"this model cannot search {'MIDI' if midi else 'audio'}")
                for r in recordings.values()
            ]
        elif recordings:
            outcome = _two_passes(melodies, recordings, suited, options, pool, _SHARD_SECONDS[midi])
            tracks, skipped = tracks | outcome.tracks, skipped + outcome.skipped
            for number, occurrences in outcome.found.items():
                rate_of = suited.chance.log_rate(melodies[number]) if suited.chance else lambda _: math.inf
                for occurrence in occurrences:
                    log_rate = rate_of(occurrence.score)
                    ranked[number].append((model.reported_score(occurrence.score, log_rate), log_rate, occurrence))
    hours, hits = max(collection.seconds / 3600, _SHORTEST_HOURS), []
    for melody, entries in zip(melodies, ranked, strict=True):
        entries.sort(key=lambda entry: -entry[0])
        for rank, (score, log_rate, found) in enumerate(entries[: options.top], 1):
            chance = -math.expm1(-hours * math.exp(min(log_rate, 50))) if math.isfinite(log_rate) else None
            match = model.finds_only_matches if chance is None else chance < threshold
            recording = collection.recordings[found.part // _PARTS_PER_RECORDING]
            hits.append(_hit(melody, rank, recording, found, score, chance, match, tracks[found.part]))
    return hits, list({problem.file: problem for problem in skipped}.values())


def _two_passes(
    melodies: Sequence[Melody],
    recordings: dict[int, Recording],
    model: Model,
    options: SearchOptions,
    pool: Pool,
    shard_seconds: float,
) -> _Outcome:
    shards = list(_shards(recordings, shard_seconds, pool.size))
    groups = _split(
        range(len(melodies)), max(math.ceil(len(melodies) / _MELODIES_PER_TASK), math.ceil(pool.size / len(shards)))
    )
    shares = [(group, shard) for shard in shards for group in groups]
    if 1 < pool.size < len(shares) / 2:  # the last tasks are cut smaller, so that the workers end together
        shares[-pool.size :] = [
            (part, shard) for group, shard in shares[-pool.size :] for part in _split(group, _LAST_TASK_PIECES)
        ]
    tasks = [_Task({number: melodies[number] for number in group}, shard) for group, shard in shares]
    result, size = _Outcome(defaultdict(list), {}, []), model.shortlist_size(options)
    for _, outcome in pool.run("Searching", partial(_work, model, options), tasks):
        for number, found in outcome.found.items():
            result.found[number] = best_first(result.found[number] + found)[:size]
        result.tracks.update(outcome.tracks)
        result.skipped.extend(outcome.skipped)

    if type(model).refine is not Model.refine:
        # Every task opens most of the recordings, so there are as few as keep all the workers busy.
        tasks, rounds = [], math.ceil(len(melodies) * size / _PLACES_PER_TASK / pool.size)
        for group in _split(range(len(melodies)), rounds * pool.size):
            rough = {number: result.found.pop(number, []) for number in group}
            needed = sorted({place.part // _PARTS_PER_RECORDING for places in rough.values() for place in places})
            tasks.append(_Task({n: melodies[n] for n in group}, {n: recordings[n] for n in needed}, rough))
        for _, outcome in pool.run("Refining", partial(_work, model, options), tasks):
            result.found.update(outcome.found)
            result.skipped.extend(outcome.skipped)
    return result._replace(found={number: distinct(found, options.top) for number, found in result.found.items()})


def _split(numbers: range, groups: int) -> list[range]:
    return [numbers[first::groups] for first in range(min(groups, len(numbers)))]


def _shards(recordings: dict[int, Recording], most_seconds: float, workers: int) -> Iterator[dict[int, Recording]]:
    """Runs of recordings of about equal length, as many as a multiple of the workers."""
    lengths = [recording.seconds for recording in recordings.values()]
    total = sum(lengths)
    share = total / (workers * max(1, math.ceil(total / most_seconds / workers)))
    shard, elapsed, cut = dict[int, Recording](), 0.0, share
    for (number, recording), seconds in zip(recordings.items(), lengths, strict=True):
        if shard and (elapsed + seconds / 2 > cut or len(shard) >= _SHARD_FILES):
            yield shard
            shard, cut = {}, cut + share * (elapsed + seconds / 2 > cut)
        shard[number], elapsed = recording, elapsed + seconds
    yield shard


def _work(model: Model, options: SearchOptions, task: _Task) -> _Outcome:
    """One task of either pass. Models number the parts that they are given from zero."""
    recordings, skipped = dict(task.recordings), list[FileError]()
    while True:
        try:
            parts = {
                n * _PARTS_PER_RECORDING + own: part
                for n, r in recordings.items()
                for own, part in enumerate(r.parts())
            }
            found = _run_pass(model, options, task, parts) if parts else {}
            return _Outcome(
                found, {place.part: parts[place.part].track for places in found.values() for place in places}, skipped
            )
        except FileError as error:  # a damaged entry whose file has gone since
            failed = [number for number, r in recordings.items() if error.file in (r.name, str(r.source))]
            if not failed:
                raise
            skipped += [FileError(recordings.pop(number).name, error.reason) for number in failed]


def _run_pass(model: Model, options: SearchOptions, task: _Task, parts: dict[int, Part]) -> dict[int, list[Occurrence]]:
    numbers, given = list(parts), list(parts.values())
    if task.rough is None:
        found = model.find(list(task.melodies.values()), given, options)
    else:
        position = {number: at for at, number in enumerate(numbers)}
        rough = [
            [place.moved_to(position[place.part]) for place in places if place.part in position]
            for places in task.rough.values()
        ]
        pairs = zip(task.melodies.values(), rough, strict=True)
        found = [distinct(model.refine(melody, given, places, options), options.top) for melody, places in pairs]
    return {
        query: [place.moved_to(numbers[place.part]) for place in places]
        for query, places in zip(task.melodies, found, strict=True)
    }


def _hit(
    melody: Melody,
    rank: int,
    recording: Recording,
    found: Occurrence,
    score: float,
    chance: float | None,
    match: bool,
    track: int | None,
) -> Hit:
    def inside(time: float) -> float:
        return round(min(max(time, 0.0), recording.seconds), 3)

    def rounded(value: float | None) -> float | None:
        return None if value is None else round(float(value), 2) + 0.0

    notes = [] if found.notes is None else found.notes.tolist()
    return Hit(
        query=melody.name,
        rank=rank,
        file=recording.name,
        start=inside(found.start),
        end=inside(found.end),
        score=round(float(score), 4),
        match=match,
        chance=None if chance is None else float(f"{chance:.3g}"),
        transposition=rounded(found.transposition),
        tempo=rounded(found.tempo),
        track=track,
        notes=tuple(
            AlignedNote(inside(start), inside(end), round(pitch, 2))
            for start, end, pitch in notes
            if end > 0 and start < recording.seconds
        ),
        _source=recording.source,
    )
