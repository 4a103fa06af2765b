"""A classifier's verdict on the stretches where a search found its classes' notes.

Each stretch's edges are moved to where it is most like the class's examples. The stretches that overlap then compete,
and all classes compete for each one that is left.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.learning.clips import clip_between, has_pitch, pitch_between
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.shapes import Shapes, share_beyond
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import PitchCurve, provenance_of
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.searching.ranking import MOST_OVERLAP
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Maker, Recording
from melodyhmm.store.workspace import Workspace

_EDGE_MOVES = (0.3, 0.15, 0.07, 0.03)  # shares of the stretch's length
_GUIDES = 3  # examples that the edges are fitted to
_NATS_A_SPREAD, _MOST_DEFICIT = 5.0, 10.0  # what a class loses for scoring under the winner
_FREE_OCTAVES, _SPREADS_AN_OCTAVE = 1.3, 5.0  # and for a tempo far from its own
_WORTHLESS = 8.0  # spreads, at which a stretch is no longer the better for being long
# Some stretch of any music passes for a sloppily sung tune, so a lenient classifier also needs notes that stand out.
_STRICT_ENOUGH, _MOST_CHANCE, _UNREMARKABLE = 0.5, 0.95, 2.0
_UNLIKE_ITS_CLASS = 1e-4  # so `chance` is 0.01 or more where only a hundredth of the class's clips lie farther


class _Task(NamedTuple):
    recording: Recording
    candidates: list[Hit]


def judge_candidates(
    committee: Committee,
    candidates: Sequence[Hit],
    collection: Listing,
    top: int,
    threshold: float,
    workspace: Workspace,
) -> tuple[list[Hit], list[FileError]]:
    """Each class's ``top`` hits, and the files that failed. A candidate's ``query`` is its class."""
    tasks = {recording.name: _Task(recording, []) for recording in collection.recordings}
    for hit in candidates:
        tasks[hit.file].candidates.append(hit)
    by_class, failed = {label: list[Hit]() for label in committee.labels}, []
    work = partial(workspace.placement.run, partial(_judge_recording, committee, threshold))
    for _, outcome in workspace.pool.as_finished("Judging", work, [task for task in tasks.values() if task.candidates]):
        if isinstance(outcome, FileError):
            failed.append(outcome)
        else:
            for hit in outcome:
                by_class[hit.query].append(hit)
    ranked = (sorted(found, key=lambda hit: (-hit.score, hit.file, hit.start))[:top] for found in by_class.values())
    return [replace(hit, rank=rank) for found in ranked for rank, hit in enumerate(found, 1)], failed


def _judge_recording(
    committee: Committee, threshold: float, device: torch.device, task: _Task
) -> list[Hit] | FileError:
    recording, tracker = task.recording, committee.tracker
    try:
        if recording.analyser.fingerprint != tracker.fingerprint:  # the classes know only their own tracker's habits
            maker = Maker.of(tracker, recording.maker.index, recording.maker.placement)
            recording = Recording(recording.name, recording.origin, maker).prepare()
        return [
            hit
            for part in recording.parts()
            if (in_part := [hit for hit in task.candidates if (hit.track, provenance_of(hit).piece) == part.origin[:2]])
            for hit in _judge_part(committee, threshold, device, recording, part, in_part)
        ]
    except FileError as error:
        return FileError(recording.name, error.reason)


def _judge_part(
    committee: Committee,
    threshold: float,
    device: torch.device,
    recording: Recording,
    part: Part,
    candidates: list[Hit],
) -> list[Hit]:
    shapes, labels, step = committee.shapes, committee.labels, committee.tracker.frame_seconds
    assert shapes is not None
    melodies, fitted = committee.melodies(), []
    for hit in candidates:
        if stretch := _fit_edges(shapes, number := labels.index(hit.query), part, hit, step, recording.analyser):
            # A part of a figure can be as like another figure as the whole is like its own.
            merit = _WORTHLESS + stretch.score - _tempo_cost(melodies[number], stretch)
            fitted.append(replace(stretch, score=merit * (stretch.end - stretch.start) ** 0.25 if merit > 0 else merit))
    cut = [
        (stretch, clip_between(recording, part, stretch.start, stretch.end))
        for stretch in distinct(fitted, len(fitted))
    ]
    # A note that was held over from before a stretch is not in its clip.
    if not (cut := [(stretch, clip) for stretch, clip in cut if has_pitch(clip.pitch, step)]):
        return []
    scores, distances = committee.judge([clip for _, clip in cut], device)
    assert distances is not None
    hits = []
    for (stretch, clip), its_scores, its_distances in zip(cut, scores, distances, strict=True):
        there = [hit for hit in candidates if _overlaps(stretch, hit)]
        proposed = {hit.query: hit for hit in reversed(there)}  # each class's best
        has_path = np.isfinite(its_scores)
        winner = its_scores.argmax() if has_path.any() else its_distances.argmin()
        for number, label in enumerate(labels):
            if label not in proposed and number != winner:
                continue
            deficit = (its_scores[winner] - its_scores[number]) / _NATS_A_SPREAD if has_path[number] else np.inf
            deviations = shapes.deviations(its_distances[number]) + _tempo_cost(melodies[number], stretch)
            hit = proposed.get(label) or _unproposed(candidates[0], melodies[number], stretch, clip.pitch)
            stands_out = shapes.strictness > _STRICT_ENOUGH or (hit.chance or 0) < _MOST_CHANCE
            is_best = number == winner and has_path[number] and stands_out
            is_best = is_best and not committee.is_background(clip, its_distances[number])
            chance = _chance(shapes, number, its_distances[number], deviations) if is_best else 1.0
            score = -deviations - min(deficit, _MOST_DEFICIT) - _UNREMARKABLE * (not stands_out)
            moved = _moved(hit, melodies[number], stretch, part)
            hits.append(replace(moved, score=round(float(score), 4), chance=chance, match=chance < threshold))
    return hits


def _chance(shapes: Shapes, label: int, distance: float, deviations: float) -> float:
    """The share of stretches of other music that come as near to the class; more if its own clips never lie so far."""
    centre, spread = shapes.decoys[:, label]
    by_decoys = share_beyond((centre - math.log(distance)) / spread)
    return float(f"{min(1.0, max(by_decoys, _UNLIKE_ITS_CLASS / max(share_beyond(deviations), 1e-9))):.3g}")


def _overlaps(stretch: Occurrence, hit: Hit) -> bool:
    shared = min(stretch.end, hit.end) - max(stretch.start, hit.start)
    return shared > MOST_OVERLAP * min(stretch.end - stretch.start, hit.end - hit.start)


def _tempo_cost(melody: Melody, stretch: Occurrence) -> float:
    octaves = abs(math.log2(melody.seconds / (stretch.end - stretch.start)))
    return _SPREADS_AN_OCTAVE * max(0.0, octaves - _FREE_OCTAVES)


def _fit_edges(shapes: Shapes, label: int, part: Part, hit: Hit, step: float, analyser: Analyser) -> Occurrence | None:
    """The stretch near the hit that is most like class number ``label``. Its score is in spreads."""
    length = hit.end - hit.start
    origin = max(0.0, round((hit.start - sum(_EDGE_MOVES) * length) / step) * step)
    around = pitch_between(part, origin, hit.end + sum(_EDGE_MOVES) * length, step, analyser)

    def usable(first: int, last: int) -> bool:
        return 0 <= first < last and has_pitch(around[first:last], step)

    best = round((hit.start - origin) / step), round((hit.end - origin) / step)
    if not usable(*best):
        return None
    guides = shapes.nearest_examples(around[slice(*best)], label, _GUIDES)
    for share in _EDGE_MOVES:
        move = max(1, round(share * length / step))
        for start_move, end_move in ((move, 0), (0, move)):
            tried = [(max(0, best[0] + way * start_move), best[1] + way * end_move) for way in (0, -1, 1)]
            tried = [span for span in tried if usable(*span)]
            distances = guides.distances([around[first:last] for first, last in tried])[:, 0]
            best = tried[distances.argmin()]
    voiced = best[0] + np.flatnonzero(~np.isnan(around[slice(*best)]))
    start, end = origin + voiced[0] * step, min(origin + (voiced[-1] + 1) * step, part.seconds)
    return Occurrence(0, float(start), float(end), -float(shapes.deviations(distances.min())))


def _unproposed(neighbour: Hit, melody: Melody, stretch: Occurrence, pitch: NDArray) -> Hit:
    """A hit for a class that won a stretch where its notes were not found. ``neighbour`` is any hit in that part."""
    notes = [note for note in melody.notes if note.pitches]
    written = np.average([note.pitches[0] for note in notes], weights=[note.seconds for note in notes])
    key = round(float(np.nanmean(pitch) - written), 2)
    return replace(
        neighbour,
        query=melody.name,
        query_start=0.0,
        query_end=round(melody.seconds, 3),
        chance=1.0,
        transposition=key,
        notes=(),
    )


def _moved(hit: Hit, melody: Melody, stretch: Occurrence, part: Part) -> Hit:
    start, end = round(stretch.start, 3), round(stretch.end, 3)
    inside = (note for note in hit.notes if note.end > start and note.start < end)
    notes = tuple(note._replace(start=max(note.start, start), end=min(note.end, end)) for note in inside)
    tempo = round(melody.seconds / (stretch.end - stretch.start), 2)
    first, last = (max(0, round(time / part.frame_seconds)) for time in (start, end))
    curve = PitchCurve(first * part.frame_seconds, part.frame_seconds, part.pitch(first, last))
    measure = part.origin.measure_at(start)
    return replace(
        hit,
        start=start,
        end=end,
        measure=measure,
        tempo=tempo,
        notes=notes,
        _provenance=replace(provenance_of(hit), curve=curve),
    )
