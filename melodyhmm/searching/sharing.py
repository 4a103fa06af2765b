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
from melodyhmm.store.memo import Memo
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
    gpu: int | None = None  # which of this machine's keeps the features of these recordings


class Opened(NamedTuple):
    parts: Sequence[Part]
    numbers: Tensor  # each one's in the whole collection, rising
    remember: Callable[[Hashable, Callable[[], Any]], Any]  # as a Batch has it
    room: Callable[[torch.device], int]


def recording_number(part: Any) -> Any:
    """Of a part's number in the whole collection, or of a tensor of them."""
    return part // _PARTS_PER_RECORDING


def open_parts(recordings: dict[int, Recording]) -> Opened:
    """The recordings are all audio, or all notes."""
    numbers, chosen = torch.tensor(list(recordings)) * _PARTS_PER_RECORDING, list(recordings.values())

    maker, digests = chosen[0].maker, [recording.known.digest for recording in chosen if recording.known]
    memo = maker.memo if all(digests) else Memo()  # samples in memory have no digest
    whose = (maker.kinds, xxh3_128_digest(b"".join(digests)))

    def remember(key: Hashable, make: Callable[[], Any]) -> Any:
        return memo.get((whose, key), make)

    if not chosen[0].midi:
        return Opened([recording.parts()[0] for recording in chosen], numbers, remember, memo.room)
    parts = note_parts(chosen)
    numbers = numbers[torch.from_numpy(parts.files)] + torch.from_numpy(parts.numbers_in_file)
    return Opened(parts, numbers, remember, memo.room)


def retrieving_tasks(
    melodies: Sequence[Melody], recordings: dict[int, Recording], workers: int, gpus: int = 0
) -> list[Task]:
    """Every melody against every recording. A shard always goes to the same ones of the ``gpus``."""
    midi, nothing = next(iter(recordings.values())).midi, Candidates.joined([])
    shards = list(_shards(recordings, _SHARD_SECONDS[midi], _UNSHARED_SECONDS[midi]))
    copies = math.ceil((gpus or workers) / len(shards))
    groups = _split(range(len(melodies)), max(math.ceil(len(melodies) / _MELODIES_PER_TASK), copies))
    shares = [
        (group, shard, (place * copies + turn % copies) % gpus if gpus else None)
        for place, shard in enumerate(shards)
        for turn, group in enumerate(groups)
    ]
    if not gpus and workers < len(shares) and len(shares) % workers:
        last = shares[-workers:]  # are cut smaller, so that the workers end together
        shares[-workers:] = [(few, shard, None) for group, shard, _ in last for few in _split(group, _LAST_TASK_PIECES)]
    return [Task({number: melodies[number] for number in group}, shard, nothing, gpu) for group, shard, gpu in shares]


def rescoring_tasks_of_gpus(
    melodies: Sequence[Melody], recordings: dict[int, Recording], rough: Candidates, gpus: int
) -> list[Task]:
    """Each GPU has the same share of the recordings in every search, and all the candidates that lie in them."""
    tasks = []
    for gpu in range(gpus):
        if len(rows := rough[recording_number(rough.part) % gpus == gpu] if gpus > 1 else rough):
            share = {number: recording for number, recording in recordings.items() if number % gpus == gpu}
            tasks.append(Task(dict(enumerate(melodies)), share, rows, gpu))
    return tasks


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
