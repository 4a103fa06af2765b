"""Running a pipeline's stages in order, for a batch of melodies, on a pool of workers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch

from melodyhmm.errors import FileError
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.runtime.devices import CPU, patiently
from melodyhmm.runtime.executors import Pool
from melodyhmm.runtime.transfers import upload
from melodyhmm.searching import ranking
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.sharing import Task, open_parts, rescoring_tasks, rescoring_tasks_of_gpus, retrieving_tasks
from melodyhmm.searching.significance import calibrate
from melodyhmm.searching.stages import Batch, Pipeline, SearchOptions
from melodyhmm.store.recordings import Recording
from melodyhmm.store.shelves import Shelf

_SPARE_SHORTLISTS = 8  # gathered before they are sorted
_LOCKED_SECONDS_AN_HOUR, _LOCKED_SECONDS = 0.001, 0.03  # for which a melody holds Python's lock, roughly


class Found(NamedTuple):
    candidates: Candidates
    skipped: list[FileError]  # the files that failed on the way


def run_pipeline(
    pipeline: Pipeline, melodies: Sequence[Melody], recordings: dict[int, Recording], options: SearchOptions, pool: Pool
) -> Found:
    """Each melody's best candidates, in order: at least ``options.top``, if there are so many.

    The recordings are all audio or all notes, and go by their numbers in the collection.
    """
    recordings = Shelf.of(recordings)
    seconds = recordings.seconds
    sample = pipeline.null_model.sample if pipeline.null_model else 0
    options = replace(options, top=max(options.top, sample), core_top=sample, hours=seconds / 3600)
    locked = len(melodies) * (_LOCKED_SECONDS_AN_HOUR * options.hours + _LOCKED_SECONDS)
    on_cpu = pool.one_machine and not _gpu_count(recordings, pool)
    with pool.in_processes(locked * on_cpu, pool.size) as workers:
        candidates, skipped = retrieve(pipeline, melodies, recordings, options, workers)
        if pipeline.aligner or pipeline.reranker:
            candidates, failed = rescore(pipeline, melodies, recordings, candidates, options, workers)
            skipped += failed
    choose = partial(ranking.best_with_core, most=options.top, core_size=options.core.top, near_tie=pipeline.near_tie)
    best = _on_one_device(choose, [candidates]).to(CPU)
    return Found(calibrate(pipeline.null_model, melodies, best, seconds) if pipeline.null_model else best, skipped)


def prepare(pipeline: Pipeline, recordings: Shelf, options: SearchOptions) -> None:
    """Have the retriever derive what the index keeps for it."""
    scale = pipeline.retriever.shard_scale(options, recordings.first.midi)
    for parts, _, keeper in map(open_parts, recordings.shards(scale) if scale > 1 else ()):
        pipeline.retriever.prepare(Batch({}, parts, options, keeper))


def run_in_memory(
    pipeline: Pipeline, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions
) -> Candidates:
    """Retrieve, align and rerank in this thread, on parts that are in no collection."""
    batch = Batch(dict(enumerate(melodies)), parts, options)
    return pipeline.rescore(batch, _shortlist(pipeline, options, [pipeline.retriever.retrieve(batch)])).to(CPU)


def retrieve(
    pipeline: Pipeline, melodies: Sequence[Melody], recordings: dict[int, Recording], options: SearchOptions, pool: Pool
) -> Found:
    """Each melody's shortlist in the whole collection."""
    tables, skipped = list[Candidates](), list[FileError]()
    most = _SPARE_SHORTLISTS * len(melodies) * pipeline.retriever.shortlist_size(options)
    work = partial(_on_readable_parts, partial(_retrieve, pipeline), options)
    shelf, retriever = Shelf.of(recordings), pipeline.retriever
    shards = shelf.shards(retriever.shard_scale(options, shelf.first.midi))
    tasks = retrieving_tasks(melodies, shards, pool.size, _gpu_count(shelf, pool) * retriever.on_device)
    for _, found in pool.as_finished("Searching", work, tasks):
        tables.append(found.candidates)
        skipped += found.skipped
        if sum(map(len, tables)) > most:
            tables = [_shortlist(pipeline, options, tables)]
    return Found(_shortlist(pipeline, options, tables), skipped)


def rescore(
    pipeline: Pipeline,
    melodies: Sequence[Melody],
    recordings: Shelf,
    candidates: Candidates,
    options: SearchOptions,
    pool: Pool,
) -> Found:
    whole_queries = bool(pipeline.aligner and pipeline.aligner.by_whole_queries)
    on_device = all(stage.on_device for stage in (pipeline.aligner, pipeline.reranker) if stage)
    if on_device and not whole_queries and (gpus := _gpu_count(recordings, pool)):
        tasks = rescoring_tasks_of_gpus(melodies, recordings, candidates, gpus)
    else:
        tasks = rescoring_tasks(melodies, recordings, candidates.to(CPU), pool.size, whole_queries)
    work = partial(_on_readable_parts, pipeline.rescore, options)
    results = [found for _, found in pool.as_finished("Refining", work, tasks)]
    return Found(
        _on_one_device(lambda table: table, [found.candidates for found in results]),
        [problem for found in results for problem in found.skipped],
    )


def _retrieve(pipeline: Pipeline, batch: Batch, _: Candidates) -> Candidates:
    return pipeline.retriever.retrieve(batch)


def _shortlist(pipeline: Pipeline, options: SearchOptions, tables: list[Candidates]) -> Candidates:
    sizes = [pipeline.retriever.shortlist_size(wanted) for wanted in (options, options.core)]
    return _on_one_device(lambda table: ranking.shortlist(table, *sizes), tables)


def _gpu_count(recordings: Shelf, pool: Pool) -> int:
    """A cluster's workers choose their own."""
    return recordings.first.maker.placement.gpu_count if pool.one_machine else 0


def _on_one_device(choose: Callable[[Candidates], Candidates], tables: list[Candidates]) -> Candidates:
    """Choose from all the tables' rows, on a GPU if any lie on one."""
    device = min((table.device for table in tables if table.device != CPU), key=str, default=CPU)
    return patiently(lambda there, _: choose(Candidates.joined([table.to(there) for table in tables])), device, None)


def _on_readable_parts(stage: Callable[[Batch, Candidates], Candidates], options: SearchOptions, task: Task) -> Found:
    """Do a task on this worker's device, and do it again without any recording that turns out to be unreadable."""
    recordings, skipped = task.recordings, list[FileError]()

    def attempt(device: torch.device, readable: dict[int, Recording]) -> Candidates:
        parts, numbers, keeper = open_parts(readable)
        batch = Batch(task.melodies, parts, replace(options, device=device), keeper)
        given, listed = task.candidates, cache(partial(upload, numbers))
        given = given[torch.isin(given.part, listed(given.device))] if skipped else given
        given = given.where(part=torch.searchsorted(listed(given.device), given.part.contiguous()))
        found = stage(batch, given)
        return found.where(part=listed(found.device)[found.part])

    while recordings:
        try:
            return Found(next(iter(recordings.values())).maker.placement.run(attempt, recordings, task.gpu), skipped)
        except FileError as error:  # a damaged entry whose file has gone since
            if not (failed := [number for number, r in recordings.items() if error.file in (r.name, str(r.source))]):
                raise
            skipped += [FileError(recordings[number].name, error.reason) for number in failed]
            recordings = {number: recording for number, recording in recordings.items() if number not in failed}
    return Found(Candidates.joined([]), skipped)
