"""Sharing a search out: which melodies and which recordings go into each worker's task."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from melodyhmm.io.pieces import NOTE_SUFFIXES
from melodyhmm.melody import Melody
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.store.recordings import Recording

_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # of audio, and of MIDI
_UNSHARED_SECONDS = {False: 900, True: 50 * 3600}  # less is one shard, since each costs a shortlist
_SHARD_FILES = 4096
_SHARD_MULTIPLE = 4  # so that two or four workers end together
_INDEXING_SECONDS = 4.0  # of work in a task, which is the most that a kill loses
_MELODIES_PER_TASK = 64
_PLACES_PER_TASK = 500
_LAST_TASK_PIECES = 3
_PARTS_PER_RECORDING = 1 << 24


class Task(NamedTuple):
    """Melodies and recordings go by their numbers in the whole search."""

    melodies: dict[int, Melody]
    recordings: dict[int, Recording]
    rough: dict[int, list[Occurrence]]  # by melody; empty in the first pass


def part_number(recording: Any, own: Any) -> Any:
    """The number, in the whole collection, of a recording's part; or arrays of them."""
    return recording * _PARTS_PER_RECORDING + own


def recording_number(place: Occurrence) -> int:
    return place.part // _PARTS_PER_RECORDING


def indexing_seconds(name: str, size: int) -> float:
    """A guess at a core's time for a file of so many bytes."""
    suffix = name[name.rfind(".") :].lower()
    bytes_a_second = 2e5 if suffix in NOTE_SUFFIXES else 1e7 if suffix in (".wav", ".flac", ".aiff", ".xml") else 2e6
    return 5e-4 + size / bytes_a_second


def indexing_tasks(
    recordings: list[Recording], seconds: list[float], workers: int, shrinking: bool
) -> list[list[Recording]]:
    """Batches that each make one pack. ``shrinking`` ones let the workers end together, and full ones suit a GPU."""
    tasks, left, taken = [list[Recording]()], sum(seconds), 0.0
    # Long files go first, since they cannot be shared.
    for recording, own in sorted(
        zip(recordings, seconds, strict=True), key=lambda pair: -int(pair[1] / _INDEXING_SECONDS)
    ):
        if tasks[-1] and taken + own > min(_INDEXING_SECONDS, left / (4 * workers) if shrinking else math.inf):
            tasks.append([])
            taken = 0.0
        tasks[-1].append(recording)
        left, taken = left - own, taken + own
    return tasks if recordings else []


def scanning_tasks(melodies: Sequence[Melody], recordings: dict[int, Recording], workers: int) -> list[Task]:
    """Every melody against every recording. The recordings are all audio, or all MIDI."""
    midi = next(iter(recordings.values())).midi
    shards = list(_shards(recordings, _SHARD_SECONDS[midi], _UNSHARED_SECONDS[midi]))
    group_count = max(math.ceil(len(melodies) / _MELODIES_PER_TASK), math.ceil(workers / len(shards)))
    shares = [(group, shard) for shard in shards for group in _split(range(len(melodies)), group_count)]
    if workers < len(shares) and len(shares) % workers:  # the last are cut smaller, so that the workers end together
        last = shares[-workers:]
        shares[-workers:] = [(piece, shard) for group, shard in last for piece in _split(group, _LAST_TASK_PIECES)]
    return [Task({number: melodies[number] for number in group}, shard, {}) for group, shard in shares]


def refining_tasks(
    melodies: Sequence[Melody], recordings: dict[int, Recording], rough: dict[int, list[Occurrence]], workers: int
) -> list[Task]:
    """Each melody with its shortlist."""
    rounds = max(1, math.ceil(sum(map(len, rough.values())) / _PLACES_PER_TASK / workers))
    tasks = []
    for group in _split(range(len(melodies)), rounds * workers):
        own = {number: rough.get(number, []) for number in group}
        needed = sorted({recording_number(place) for places in own.values() for place in places})
        tasks.append(Task({n: melodies[n] for n in group}, {n: recordings[n] for n in needed}, own))
    return tasks


def _split(numbers: range, groups: int) -> list[range]:
    return [numbers[first::groups] for first in range(min(groups, len(numbers)))]


def _shards(
    recordings: dict[int, Recording], most_seconds: float, unshared_seconds: float
) -> Iterator[dict[int, Recording]]:
    """Runs of recordings of about equal length.

    A model may lay a shard's recordings end to end, where neighbours can change a rough score. So the shards depend on
    the collection alone, and never on the workers.
    """
    lengths = [recording.seconds for recording in recordings.values()]
    total = sum(lengths)
    multiple = _SHARD_MULTIPLE if total > unshared_seconds else 1
    share = total / (multiple * max(1, math.ceil(total / most_seconds / multiple)))
    shard, elapsed, cut = dict[int, Recording](), 0.0, share
    for (number, recording), seconds in zip(recordings.items(), lengths, strict=True):
        if shard and (elapsed + seconds / 2 > cut or len(shard) >= _SHARD_FILES):
            yield shard
            shard, cut = {}, cut + share * (elapsed + seconds / 2 > cut)
        shard[number], elapsed = recording, elapsed + seconds
    yield shard
