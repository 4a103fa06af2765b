"""Divide a search into tasks for the workers, each with some of the melodies and some of the recordings.

A *part* is a recording, or one track of a written piece. A ``Shelf`` is a dict of recordings, by their numbers in the
collection, that caches what is derived from them. A *shard* is the slice of a shelf that one task of retrieving reads.
*Rough* candidates are the retriever's, which *rescoring* then aligns and reranks.
"""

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

# A task of retrieving has at most so many melodies.
_MELODIES_PER_TASK = 64
# A task of aligning and reranking has at most about so many candidates.
_ROWS_PER_TASK = 500
# Each worker's last task of retrieving is cut into so many, so that the workers end together.
_LAST_TASK_PIECES = 3
# A part's number in the whole collection is its recording's number times this, plus its place in the recording.
_PARTS_PER_RECORDING = 1 << 24


class Task(NamedTuple):
    """What one worker is given at a time. Melodies and recordings go by their numbers in the whole search."""

    melodies: dict[int, Melody]
    recordings: dict[int, Recording]
    candidates: Candidates  # empty for a retriever
    gpu: int | None = None  # which of this machine's GPUs keeps the features of these recordings


class Opened(NamedTuple):
    """The parts of some recordings, ready for a stage."""

    parts: Sequence[Part]
    numbers: Tensor  # each part's number in the whole collection, rising
    keeper: Keeper  # caches what a stage derives from these parts


def recording_number(part: Any) -> Any:
    """Return the number of the recording that holds a part, from the part's number or from a tensor of such numbers."""
    return part // _PARTS_PER_RECORDING


def open_parts(recordings: dict[int, Recording]) -> Opened:
    """Open the parts of recordings that are all audio, or all notes.

    What is derived from them is kept for later searches only if they are a ``Shelf`` with a key.
    """
    first = next(iter(recordings.values()))
    if isinstance(recordings, Shelf) and recordings.key:
        keeper = Keeper(first.maker.memo, (first.maker.kinds, recordings.key), recordings)
    else:
        keeper = Keeper()
    first_parts = keeper.remember("numbers", lambda: torch.tensor(list(recordings)) * _PARTS_PER_RECORDING)
    if not first.midi:
        return Opened([recording.parts()[0] for recording in recordings.values()], first_parts, keeper)

    tables, counts = keeper.remember("notes", lambda: note_tables(list(recordings.values())))
    parts = NoteParts(tables, counts)
    numbers = first_parts.numpy()[parts.files] + parts.numbers_in_file
    return Opened(parts, torch.from_numpy(numbers), keeper)


def retrieving_tasks(melodies: Sequence[Melody], shards: list[Shelf], workers: int, gpus: int = 0) -> list[Task]:
    """Make the tasks that between them search every shard for every melody.

    If there are fewer shards than ``gpus``, or else than ``workers``, several of them share a shard and divide the
    melodies. A shard always goes to the same GPUs, which keep its features. Without GPUs, the last tasks are cut
    smaller if they would leave some workers idle.
    """
    sharers = math.ceil((gpus or workers) / len(shards))
    group_count = max(math.ceil(len(melodies) / _MELODIES_PER_TASK), sharers)
    groups = _deal(dict(enumerate(melodies)), group_count)
    no_candidates = Candidates.joined([])

    tasks = []
    for shard_number, shard in enumerate(shards):
        for group_number, group in enumerate(groups):
            # Each shard has `sharers` consecutive slots, which its groups take in turn and which wrap round the GPUs.
            sharer = shard_number * sharers + group_number % sharers
            tasks.append(Task(group, shard, no_candidates, sharer % gpus if gpus else None))
    last_round_is_short = len(tasks) > workers and len(tasks) % workers != 0
    if last_round_is_short and not gpus:
        return tasks[:-workers] + _cut_smaller(tasks[-workers:])
    return tasks


def rescoring_tasks_of_gpus(melodies: Sequence[Melody], recordings: Shelf, rough: Candidates, gpus: int) -> list[Task]:
    """Make a task for each GPU, with all the ``rough`` candidates that lie in its share of the recordings.

    A GPU has the same share in every search, so it keeps those features.
    """
    tasks = []
    for gpu, share in enumerate(recordings.dealt(gpus)):
        # Selecting rows waits for the device, which one GPU alone is spared.
        rows = rough if gpus == 1 else rough[recording_number(rough.part) % gpus == gpu]
        if len(rows):
            tasks.append(Task(dict(enumerate(melodies)), share, rows, gpu))
    return tasks


def rescoring_tasks(
    melodies: Sequence[Melody], recordings: dict[int, Recording], rough: Candidates, workers: int, whole_queries: bool
) -> list[Task]:
    """Cut the candidates into tasks of about equal size, with about the same number of tasks for each worker.

    Args:
        melodies: all those of the search. A task gets only the ones that its candidates need.
        recordings: all those of the search, by number. A task gets only the ones that its candidates lie in.
        rough: the retriever's candidates, sorted by query.
        workers: the number of workers.
        whole_queries: whether each query's candidates must stay in one task. Otherwise even one query's are shared out.
    """
    if not len(rough):
        return []
    rounds = math.ceil(len(rough) / _ROWS_PER_TASK / workers)
    task_count = workers * rounds
    cuts = torch.arange(task_count) * len(rough) // task_count
    if whole_queries:  # each cut moves back to the first row of its query
        cuts = torch.searchsorted(rough.query, rough.query[cuts])

    tasks = []
    for first, last in pairwise([*cuts.unique().tolist(), len(rough)]):
        rows = rough[first:last]
        own_melodies = {query: melodies[query] for query in rows.query.unique().tolist()}
        own_recordings = {number: recordings[number] for number in recording_number(rows.part).unique().tolist()}
        tasks.append(Task(own_melodies, own_recordings, rows))
    return tasks


def _cut_smaller(tasks: list[Task]) -> list[Task]:
    """Divide each task's melodies among several tasks."""
    pieces = []
    for task in tasks:
        pieces += [task._replace(melodies=few) for few in _deal(task.melodies, _LAST_TASK_PIECES)]
    return pieces


def _deal(melodies: dict[int, Melody], groups: int) -> list[dict[int, Melody]]:
    """Deal the melodies in turn into so many groups, or into fewer so that none is empty."""
    numbered = list(melodies.items())
    return [dict(numbered[first::groups]) for first in range(min(groups, len(numbered)))]
