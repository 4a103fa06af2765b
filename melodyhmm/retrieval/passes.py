"""The passes of a search: the model scans everything, and then refines the best places of the whole collection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from melodyhmm.errors import FileError
from melodyhmm.frontend.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.occurrence import Occurrence, best_first, distinct
from melodyhmm.retrieval.executors import Pool
from melodyhmm.retrieval.index.recordings import Recording
from melodyhmm.retrieval.sharing import Task, part_number, refining_tasks, scanning_tasks

# Gives the places of each of a task's melodies, from the task's parts by their numbers.
_Pass = Callable[[Task, dict[int, Part]], list[list[Occurrence]]]


@dataclass
class Findings:
    places: dict[int, list[Occurrence]] = field(default_factory=dict)  # by melody
    tracks: dict[int, int | None] = field(default_factory=dict)  # by part
    skipped: list[FileError] = field(default_factory=list)


def find_places(
    melodies: Sequence[Melody], recordings: dict[int, Recording], model: Model, options: SearchOptions, pool: Pool
) -> Findings:
    """Each melody's ``options.top`` best distinct places."""
    findings, size = Findings(), model.shortlist_size(options)
    scan = partial(_on_readable_parts, partial(_scan, model, options))
    for _, found in pool.as_finished("Searching", scan, scanning_tasks(melodies, recordings, pool.size)):
        for number, places in found.places.items():
            findings.places[number] = best_first(findings.places.get(number, []) + places)[:size]
        findings.tracks |= found.tracks
        findings.skipped += found.skipped

    if type(model).refine is not Model.refine:
        tasks, findings.places = refining_tasks(melodies, recordings, findings.places, pool.size), {}
        refine = partial(_on_readable_parts, partial(_refine, model, options))
        for _, found in pool.as_finished("Refining", refine, tasks):
            findings.places |= found.places
            findings.skipped += found.skipped
    findings.places = {number: distinct(places, options.top) for number, places in findings.places.items()}
    return findings


def _scan(model: Model, options: SearchOptions, task: Task, parts: dict[int, Part]) -> list[list[Occurrence]]:
    return model.find(list(task.melodies.values()), list(parts.values()), options)


def _refine(model: Model, options: SearchOptions, task: Task, parts: dict[int, Part]) -> list[list[Occurrence]]:
    position, given, refined = {number: at for at, number in enumerate(parts)}, list(parts.values()), []
    for number, melody in task.melodies.items():
        rough = [place.moved_to(position[place.part]) for place in task.rough[number] if place.part in position]
        refined.append(distinct(model.refine(melody, given, rough, options), options.top))
    return refined


def _on_readable_parts(one_pass: _Pass, task: Task) -> Findings:
    """Do a task, and do it again without any recording that turns out to be unreadable."""
    recordings, skipped = dict(task.recordings), list[FileError]()
    while True:
        try:
            parts = {part_number(n, own): part for n, r in recordings.items() for own, part in enumerate(r.parts())}
            found = one_pass(task, parts) if parts else [[] for _ in task.melodies]
            break
        except FileError as error:  # a damaged entry whose file has gone since
            failed = [number for number, r in recordings.items() if error.file in (r.name, str(r.source))]
            if not failed:
                raise
            skipped += [FileError(recordings.pop(number).name, error.reason) for number in failed]
    numbers = list(parts)  # a model counts the parts that it is given from zero
    places = [[place.moved_to(numbers[place.part]) for place in own] for own in found]
    tracks = {place.part: parts[place.part].track for own in places for place in own}
    return Findings(dict(zip(task.melodies, places, strict=True)), tracks, skipped)
