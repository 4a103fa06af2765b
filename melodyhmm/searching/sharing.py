"""Sharing a search out: which melodies and which recordings go into each worker's task."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.store.recordings import Recording, note_parts

_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # of audio, and of MIDI
_UNSHARED_SECONDS = {False: 900, True: 50 * 3600}  # less is one shard, since each costs a shortlist
_SHARD_FILES = 4096
_SHARD_MULTIPLE = 4  # so that two or four workers end together
_MELODIES_PER_TASK = 64
_ROWS_PER_TASK = 500
_LAST_TASK_PIECES = 3
_PARTS_PER_RECORDING = 1 << 24


class Task(NamedTuple):
    """Melodies and recordings go by their numbers in the whole search."""

    melodies: dict[int, Melody]
    recordings: dict[int, Recording]
    candidates: Candidates  # none for a retriever


class Opened(NamedTuple):
    parts: Sequence[Part]
    numbers: Tensor  # each one's in the whole collection, rising
    remember: Callable[[Hashable, Callable[[], Any]], Any]  # as a Batch has it


def recording_number(part: Any) -> Any:
    """Of a part's number in the whole collection, or of a tensor of them."""
    return part // _PARTS_PER_RECORDING


def open_parts(recordings: dict[int, Recording]) -> Opened:
    """The recordings are all audio, or all notes."""
    numbers, chosen = torch.tensor(list(recordings)) * _PARTS_PER_RECORDING, list(recordings.values())

    def remember(key: Hashable, make: Callable[[], Any]) -> Any:
        maker, digests = chosen[0].maker, [recording.known.digest for recording in chosen if recording.known]
        is_kept = maker.memo.budget and all(digests)  # samples in memory have no digest
        return maker.memo.get((maker.kinds, xxh3_128_digest(b"".join(digests)), key), make) if is_kept else make()

    if not chosen[0].midi:
        return Opened([recording.parts()[0] for recording in chosen], numbers, remember)
    parts = note_parts(chosen)
    return Opened(parts, numbers[torch.from_numpy(parts.files)] + torch.from_numpy(parts.numbers_in_file), remember)


def retrieving_tasks(melodies: Sequence[Melody], recordings: dict[int, Recording], workers: int) -> list[Task]:
    """Every melody against every recording."""
    midi = next(iter(recordings.values())).midi
    shards = list(_shards(recordings, _SHARD_SECONDS[midi], _UNSHARED_SECONDS[midi]))
    group_count = max(math.ceil(len(melodies) / _MELODIES_PER_TASK), math.ceil(workers / len(shards)))
    shares = [(group, shard) for shard in shards for group in _split(range(len(melodies)), group_count)]
    if workers < len(shares) and len(shares) % workers:  # the last are cut smaller, so that the workers end together
        last = shares[-workers:]
        shares[-workers:] = [(piece, shard) for group, shard in last for piece in _split(group, _LAST_TASK_PIECES)]
    nothing = Candidates.joined([])
    return [Task({number: melodies[number] for number in group}, shard, nothing) for group, shard in shares]


def rescoring_tasks(
    melodies: Sequence[Melody], recordings: dict[int, Recording], rough: Candidates, workers: int, whole_queries: bool
) -> list[Task]:
    """Runs of ``rough``, whose rows are in the order of their queries.

    Even one query's are shared out, if they may be.
    """
    count = workers * max(1, math.ceil(len(rough) / _ROWS_PER_TASK / workers))
    cuts = torch.arange(count if len(rough) else 0) * len(rough) // count
    cuts = (torch.searchsorted(rough.query, rough.query[cuts]) if whole_queries else cuts).unique().tolist()
    tasks = []
    for rows in (rough[first:last] for first, last in pairwise([*cuts, len(rough)])):
        queries, needed = rows.query.unique().tolist(), recording_number(rows.part).unique().tolist()
        tasks.append(Task({at: melodies[at] for at in queries}, {at: recordings[at] for at in needed}, rows))
    return tasks


def _split(numbers: range, groups: int) -> list[range]:
    return [numbers[first::groups] for first in range(min(groups, len(numbers)))]


def _shards(
    recordings: dict[int, Recording], most_seconds: float, unshared_seconds: float
) -> Iterator[dict[int, Recording]]:
    """Runs of recordings of about equal length.

    The prefilter keeps a number of candidates from each shard. So shards depend on the collection alone, and never on
    the workers.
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
