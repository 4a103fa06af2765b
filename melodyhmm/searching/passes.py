"""The passes of a search: the model scans everything, and then refines the best places of the whole collection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.features.parts import Origin, Part
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.occurrence import Occurrence, best_of_each_channel
from melodyhmm.runtime.executors import Pool
from melodyhmm.searching.sharing import Task, part_number, refining_tasks, scanning_tasks
from melodyhmm.store.recordings import Recording, note_parts

_SPARE_SHORTLISTS = 8  # gathered before they are sorted
_LOCKED_SECONDS_AN_HOUR, _LOCKED_SECONDS = 0.001, 0.03  # for which a melody holds Python's lock, roughly


@dataclass
class Findings:
    places: dict[int, list[Occurrence]] = field(default_factory=dict)  # by melody
    samples: dict[int, list[float]] = field(default_factory=dict)  # by melody: the scores that correct its `chance`
    origins: dict[int, Origin] = field(default_factory=dict)  # by part
    skipped: list[FileError] = field(default_factory=list)


class _Opened(NamedTuple):
    parts: Sequence[Part]
    numbers: list[int]  # in the whole search


# Gives the findings of a task, from its parts. Places name their part by its position in the list.
_Pass = Callable[[SearchOptions, Task, _Opened], Findings]


def find_places(
    melodies: Sequence[Melody], recordings: dict[int, Recording], model: Model, options: SearchOptions, pool: Pool
) -> Findings:
    """Each melody's best distinct places: at least ``options.top``, if there are so many."""
    hours = sum(recording.seconds for recording in recordings.values()) / 3600
    options = replace(options, top=max(options.top, _sample_size(model)), hours=hours)
    locked = len(melodies) * (_LOCKED_SECONDS_AN_HOUR * hours + _LOCKED_SECONDS)
    on_cpu = next(iter(recordings.values())).maker.placement.here().type == "cpu" if pool.one_machine else False
    with pool.in_processes(locked * on_cpu, pool.size) as workers:
        return _find_places(melodies, recordings, model, options, workers)


def _find_places(
    melodies: Sequence[Melody], recordings: dict[int, Recording], model: Model, options: SearchOptions, pool: Pool
) -> Findings:
    findings = scan_collection(melodies, recordings, model, options, pool)
    if type(model).refine is Model.refine:
        findings.places = {number: model.distinct(places, options.top) for number, places in findings.places.items()}
        findings.samples = {number: _sample(model, places) for number, places in findings.places.items()}
        return findings
    tasks, findings.places = refining_tasks(melodies, recordings, findings.places, pool.size), {}
    refine = partial(_on_readable_parts, partial(_refine, model), options)
    for _, found in pool.as_finished("Refining", refine, tasks):
        findings.places |= found.places
        findings.samples |= found.samples
        findings.skipped += found.skipped
    return findings


def scan_collection(
    melodies: Sequence[Melody], recordings: dict[int, Recording], model: Model, options: SearchOptions, pool: Pool
) -> Findings:
    """The first pass: each melody's shortlist."""
    findings, size = Findings(), model.shortlist_size(options)
    scan = partial(_on_readable_parts, partial(_scan, model), options)
    for _, found in pool.as_finished("Searching", scan, scanning_tasks(melodies, recordings, pool.size)):
        for number, places in found.places.items():
            (own := findings.places.setdefault(number, [])).extend(places)
            if len(own) > _SPARE_SHORTLISTS * size:
                own[:] = best_of_each_channel(own, size)[0]
        findings.origins |= found.origins
        findings.skipped += found.skipped
    findings.places = {number: best_of_each_channel(own, size)[0] for number, own in findings.places.items()}
    return findings


def _sample_size(model: Model) -> int:
    return model.chance.sample if model.chance else 0


def _sample(model: Model, places: list[Occurrence]) -> list[float]:
    return [place.score for place in model.distinct(places, _sample_size(model))]


def _scan(model: Model, options: SearchOptions, task: Task, opened: _Opened) -> Findings:
    found = model.find(list(task.melodies.values()), opened.parts, options)
    return Findings(dict(zip(task.melodies, found, strict=True)))


def _refine(model: Model, options: SearchOptions, task: Task, opened: _Opened) -> Findings:
    position, given, findings = {number: at for at, number in enumerate(opened.numbers)}, opened.parts, Findings()
    # The sample comes from the places that any `top` would shortlist, so that `chance` does not depend on it.
    core_size = model.shortlist_size(replace(options, top=_sample_size(model) or options.top))
    for number, melody in task.melodies.items():
        rough = [place.moved_to(position[place.part]) for place in task.rough[number] if place.part in position]
        core, rest = best_of_each_channel(rough, core_size)
        refined = model.refine(melody, given, core, options)
        findings.samples[number] = _sample(model, refined)
        more = model.refine(melody, given, rest, options) if rest else []
        findings.places[number] = model.distinct([*refined, *more], options.top)
    return findings


def _open(recordings: dict[int, Recording]) -> _Opened:
    if next(iter(recordings.values())).midi:
        parts = note_parts(list(recordings.values()))
        return _Opened(
            parts, part_number(np.array(list(recordings), np.int64)[parts.files], parts.own_numbers).tolist()
        )
    return _Opened([own.parts()[0] for own in recordings.values()], [part_number(own, 0) for own in recordings])


def _on_readable_parts(one_pass: _Pass, options: SearchOptions, task: Task) -> Findings:
    """Do a task on this worker's device, and do it again without any recording that turns out to be unreadable."""
    recordings, skipped = dict(task.recordings), list[FileError]()
    while recordings:
        try:
            parts, numbers = opened = _open(recordings)
            placement = next(iter(recordings.values())).maker.placement
            found = placement.run(lambda device, own: one_pass(replace(options, device=device), task, own), opened)
        except FileError as error:  # a damaged entry whose file has gone since
            if not (failed := [number for number, r in recordings.items() if error.file in (r.name, str(r.source))]):
                raise
            skipped += [FileError(recordings.pop(number).name, error.reason) for number in failed]
            continue
        used = {place.part for own in found.places.values() for place in own}
        origins = {numbers[part]: parts[part].origin for part in used}
        places = {melody: [own.moved_to(numbers[own.part]) for own in some] for melody, some in found.places.items()}
        return Findings(places, found.samples, origins, skipped)
    return Findings({number: [] for number in task.melodies}, skipped=skipped)
