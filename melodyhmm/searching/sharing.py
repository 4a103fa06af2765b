"""Sharing a search out: which melodies and which recordings go into each worker's task."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melodyhmm.features.note_tables import NoteParts
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.store.keeper import Keeper
from melodyhmm.store.recordings import Recording, note_tables
from melodyhmm.store.shelves import Shelf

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
    keeper: Keeper


def recording_number(part: Any) -> Any:
    """Of a part's number in the whole collection, or of a tensor of them."""
    return part // _PARTS_PER_RECORDING


def open_parts(recordings: dict[int, Recording]) -> Opened:
    """The recordings are all audio, or all notes. What is derived from them is kept only if they are a ``Shelf``."""
    keeper, first = Keeper(), next(iter(recordings.values()))
    if isinstance(recordings, Shelf) and recordings.key:
        keeper = Keeper(first.maker.memo, (first.maker.kinds, recordings.key), recordings)
    files = keeper.remember("numbers", lambda: torch.tensor(list(recordings)) * _PARTS_PER_RECORDING)
    if not first.midi:
        return Opened([recording.parts()[0] for recording in recordings.values()], files, keeper)
    parts = NoteParts(*keeper.remember("notes", lambda: note_tables(list(recordings.values()))))
    return Opened(parts, torch.from_numpy(files.numpy()[parts.files] + parts.numbers_in_file), keeper)


def retrieving_tasks(melodies: Sequence[Melody], shards: list[Shelf], workers: int, gpus: int = 0) -> list[Task]:
    """Every melody against every shard. A shard always goes to the same ones of the ``gpus``."""
    nothing = Candidates.joined([])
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


def rescoring_tasks_of_gpus(melodies: Sequence[Melody], recordings: Shelf, rough: Candidates, gpus: int) -> list[Task]:
    """Each GPU has the same share of the recordings in every search, and all the candidates that lie in them."""
    tasks = []
    for gpu, share in enumerate(recordings.dealt(gpus)):
        if len(rows := rough[recording_number(rough.part) % gpus == gpu] if gpus > 1 else rough):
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
