"""Run a pipeline's stages in order, for a batch of melodies, on a pool of workers.

A *part* is a recording, or one track of a written piece. A ``Shelf`` is a dict of recordings, by their numbers in the
collection, that caches what is derived from them. A *shard* is the slice of a shelf that one task of retrieving reads.
The *shortlist* is the retriever's best candidates in all the shards, which go on to be aligned and reranked.
"""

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

# To bound the memory, the workers' candidates are cut down to one shortlist whenever they would fill this many.
_MOST_SHORTLISTS_GATHERED = 8
# Searching for one melody holds Python's lock for about so many seconds, and so many more for each hour of music.
# The pool works out from them whether processes are worth starting.
_LOCKED_SECONDS = 0.03
_LOCKED_SECONDS_AN_HOUR = 0.001

_StageCall = Callable[[Batch, Candidates], Candidates]


class StageResult(NamedTuple):
    """The candidates that one or more stages gave, and the files that failed on the way."""

    candidates: Candidates
    skipped: list[FileError]


def run_pipeline(
    pipeline: Pipeline, melodies: Sequence[Melody], recordings: dict[int, Recording], options: SearchOptions, pool: Pool
) -> StageResult:
    """Find each melody's best candidates in a collection, and work out how often chance gives such scores.

    Args:
        pipeline: the stages to run.
        melodies: what to look for. The column ``query`` holds positions in this list.
        recordings: the files to look in, by their numbers in the collection. They are all audio or all notes.
        options: the options of the search.
        pool: the workers.

    Returns:
        At least ``options.top`` distinct candidates of each melody, if there are so many, with the best first and on
        the CPU; and an error for each file that was skipped because it could not be read.
    """
    shelf = Shelf.of(recordings)
    seconds = shelf.seconds
    null_model = pipeline.final_null_model
    # The null model is corrected by this many of the best candidates, so at least as many must be found.
    sample = null_model.sample if null_model else 0
    options = replace(options, top=max(options.top, sample), core_top=sample, hours=seconds / 3600)

    locked_seconds = 0.0
    if pool.one_machine and not _gpu_count(shelf, pool):
        locked_seconds = len(melodies) * (_LOCKED_SECONDS_AN_HOUR * options.hours + _LOCKED_SECONDS)
    with pool.in_processes(locked_seconds, pool.size) as workers:
        candidates, skipped = retrieve(pipeline, melodies, shelf, options, workers)
        if pipeline.rescoring_stages:
            candidates, failed = rescore(pipeline, melodies, shelf, candidates, options, workers)
            skipped += failed

    choose = partial(ranking.best_with_core, most=options.top, core_size=options.core.top, near_tie=pipeline.near_tie)
    best = _join_on_one_device([candidates], choose).to(CPU)
    if null_model:
        best = calibrate(null_model, melodies, best, seconds)
    return StageResult(best, skipped)


def prepare(pipeline: Pipeline, recordings: Shelf, options: SearchOptions) -> None:
    """Have the retriever build its index of each shard now, so that the first search need not.

    This does nothing unless the retriever asks for larger shards than usual, as one with an index does.
    """
    scale = pipeline.retriever.shard_scale(options, recordings.first.midi)
    if scale <= 1:
        return
    for shard in recordings.shards(scale):
        parts, _, keeper = open_parts(shard)
        pipeline.retriever.prepare(Batch({}, parts, options, keeper))


def run_in_memory(
    pipeline: Pipeline, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions
) -> Candidates:
    """Retrieve, align and rerank in this thread, on parts that are in no collection."""
    batch = Batch(dict(enumerate(melodies)), parts, options)
    retrieved = pipeline.retriever.retrieve(batch)
    shortlisted = _shortlist(pipeline, options, [retrieved])
    return pipeline.rescore(batch, shortlisted).to(CPU)


def retrieve(
    pipeline: Pipeline, melodies: Sequence[Melody], recordings: dict[int, Recording], options: SearchOptions, pool: Pool
) -> StageResult:
    """Run the retriever on every shard of the recordings, and merge the results into one shortlist for each melody.

    The arguments are those of ``run_pipeline``.

    Returns:
        The shortlisted candidates, and an error for each file that could not be read.
    """
    retriever = pipeline.retriever
    shelf = Shelf.of(recordings)
    shards = shelf.shards(retriever.shard_scale(options, shelf.first.midi))
    gpu_count = _gpu_count(shelf, pool) if retriever.on_device else 0
    tasks = retrieving_tasks(melodies, shards, pool.size, gpu_count)
    work = partial(_run_on_readable_files, partial(_call_retriever, pipeline), options)

    most_rows = _MOST_SHORTLISTS_GATHERED * len(melodies) * retriever.shortlist_size(options)
    tables: list[Candidates] = []
    skipped: list[FileError] = []
    for _, result in pool.as_finished("Searching", work, tasks):
        tables.append(result.candidates)
        skipped += result.skipped
        if sum(len(table) for table in tables) > most_rows:
            tables = [_shortlist(pipeline, options, tables)]
    return StageResult(_shortlist(pipeline, options, tables), skipped)


def rescore(
    pipeline: Pipeline,
    melodies: Sequence[Melody],
    recordings: Shelf,
    candidates: Candidates,
    options: SearchOptions,
    pool: Pool,
) -> StageResult:
    """Share the shortlisted candidates out among the workers, which align and rerank them.

    ``candidates`` come from ``retrieve``, and the other arguments are those of ``run_pipeline``.

    Returns:
        The rescored candidates in no fixed order, and an error for each file that could not be read.
    """
    whole_queries = pipeline.aligner is not None and pipeline.aligner.by_whole_queries
    stays_on_device = not whole_queries and all(stage.on_device for stage in pipeline.rescoring_stages)
    gpu_count = _gpu_count(recordings, pool) if stays_on_device else 0
    if gpu_count:
        tasks = rescoring_tasks_of_gpus(melodies, recordings, candidates, gpu_count)
    else:
        tasks = rescoring_tasks(melodies, recordings, candidates.to(CPU), pool.size, whole_queries)
    work = partial(_run_on_readable_files, pipeline.rescore, options)

    tables: list[Candidates] = []
    skipped: list[FileError] = []
    for _, result in pool.as_finished("Refining", work, tasks):
        tables.append(result.candidates)
        skipped += result.skipped
    return StageResult(_join_on_one_device(tables), skipped)


def _call_retriever(pipeline: Pipeline, batch: Batch, _: Candidates) -> Candidates:
    """Call the retriever through the signature of the later stages, ignoring the candidates that those take."""
    return pipeline.retriever.retrieve(batch)


def _shortlist(pipeline: Pipeline, options: SearchOptions, tables: list[Candidates]) -> Candidates:
    """Keep the best rows of all the tables, as many for each query and channel as the retriever asks for."""
    size = pipeline.retriever.shortlist_size(options)
    core_size = pipeline.retriever.shortlist_size(options.core)
    return _join_on_one_device(tables, partial(ranking.shortlist, size=size, core_size=core_size))


def _gpu_count(recordings: Shelf, pool: Pool) -> int:
    """Count the GPUs among which tasks are to be shared. On a cluster there are none: each worker chooses its own."""
    return recordings.first.maker.placement.gpu_count if pool.one_machine else 0


def _join_on_one_device(
    tables: list[Candidates], choose: Callable[[Candidates], Candidates] | None = None
) -> Candidates:
    """Join the tables, and keep the rows that ``choose`` gives. The work is done on a GPU if any table lies on one."""

    def join(device: torch.device, _: None) -> Candidates:
        joined = Candidates.joined([table.to(device) for table in tables])
        return choose(joined) if choose else joined

    gpus = [table.device for table in tables if table.device != CPU]
    return patiently(join, min(gpus, key=str, default=CPU), None)


def _run_on_readable_files(stage: _StageCall, options: SearchOptions, task: Task) -> StageResult:
    """Do a task on this worker's device, and do it again without any recording that turns out to be unreadable.

    That happens when an entry of the index is damaged, and its file has gone since.
    """
    recordings = task.recordings
    skipped: list[FileError] = []
    while recordings:
        placement = next(iter(recordings.values())).maker.placement
        try:
            candidates = placement.run(partial(_run_stage, stage, options, task), recordings, task.gpu)
            return StageResult(candidates, skipped)
        except FileError as error:
            failed = [number for number, each in recordings.items() if error.file in (each.name, str(each.source))]
            if not failed:
                raise
            skipped += [FileError(recordings[number].name, error.reason) for number in failed]
            recordings = {number: each for number, each in recordings.items() if number not in failed}
    return StageResult(Candidates.joined([]), skipped)


def _run_stage(
    stage: _StageCall, options: SearchOptions, task: Task, device: torch.device, readable: dict[int, Recording]
) -> Candidates:
    """Open a task's recordings, and run a stage on them.

    Outside a stage, the column ``part`` holds numbers in the whole collection, and inside, positions in the batch. This
    function converts it both ways.

    Args:
        stage: takes a batch and its candidates, and returns new candidates.
        options: the options of the search.
        task: the melodies, recordings and candidates to work on.
        device: where the work is done.
        readable: those of the task's recordings that have not failed. Candidates in the others are dropped.
    """
    parts, part_numbers, keeper = open_parts(readable)
    batch = Batch(task.melodies, parts, replace(options, device=device), keeper)
    part_numbers_on = cache(partial(upload, part_numbers))  # a stage may give its table back on another device

    given = task.candidates
    if len(readable) < len(task.recordings):
        given = given[torch.isin(given.part, part_numbers_on(given.device))]
    positions = torch.searchsorted(part_numbers_on(given.device), given.part.contiguous())
    found = stage(batch, given.where(part=positions))
    return found.where(part=part_numbers_on(found.device)[found.part])
