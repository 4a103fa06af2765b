"""A classifier's verdict on the stretches where a search found its classes' notes.

Each stretch's edges are moved to where it is most like the class's examples. The stretches that overlap then compete,
and all classes compete for each one that is left. Distances between curves are measured in spreads, which say
how much the distances among a class's own examples vary.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.overlaps import MOST_OVERLAP
from melodyhmm.errors import FileError
from melodyhmm.features.parts import Part
from melodyhmm.learning.clips import Clip, clip_between, has_pitch, pitch_between
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.shapes import share_beyond
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit
from melodyhmm.results.findings import PitchCurve, provenance_of
from melodyhmm.searching.models.occurrence import Occurrence, distinct
from melodyhmm.spans import Span, shared_seconds
from melodyhmm.store.listing import Listing
from melodyhmm.store.maker import Maker
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace


@dataclass(frozen=True)
class SpottingTuning:
    """The hand-set numbers of a search with a classifier."""

    spare_candidates: int = 70  # of each class, beyond the hits asked for

    # Fitting a stretch's edges, and choosing among stretches that overlap.
    edge_moves: tuple[float, ...] = (0.3, 0.15, 0.07, 0.03)  # shares of the stretch's length, tried in turn
    guides: int = 3  # the nearest examples, to which the edges are fitted
    worthless_spreads: float = 8.0  # from here on, a stretch is no longer the better for being long
    length_exponent: float = 0.25

    # What a class loses, in spreads: for scoring under the winner, and for a tempo far from its own.
    nats_a_spread: float = 5.0
    most_deficit: float = 10.0
    free_octaves: float = 1.3
    spreads_an_octave: float = 5.0

    # Some stretch of any music passes for a sloppily sung tune, so a lenient classifier needs notes that stand out.
    strict_enough: float = 0.5  # the strictness above which a classifier does not
    most_chance: float = 0.95  # of the search's hit, for its notes to stand out
    unremarkable_spreads: float = 2.0  # that a hit loses if they do not

    unlike_its_class: float = (
        1e-4  # so `chance` is 0.01 or more where only a hundredth of the class's clips lie farther
    )


TUNING = SpottingTuning()


class _Job(NamedTuple):
    recording: Recording
    candidates: list[Hit]


def judge_candidates(
    committee: Committee, candidates: Sequence[Hit], listing: Listing, top: int, threshold: float, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Give each class's ``top`` hits, and the files that failed. A candidate's ``query`` is the name of its class."""
    by_file = {recording.name: _Job(recording, []) for recording in listing.recordings}
    for hit in candidates:
        by_file[hit.file].candidates.append(hit)
    jobs = [job for job in by_file.values() if job.candidates]

    by_class: dict[str, list[Hit]] = {label: [] for label in committee.labels}
    failed = []
    work = partial(workspace.placement.run, partial(_judge_recording, committee, threshold))
    for _, outcome in workspace.pool.as_finished("Judging", work, jobs):
        if isinstance(outcome, FileError):
            failed.append(outcome)
            continue
        for hit in outcome:
            by_class[hit.query].append(hit)

    hits = []
    for found in by_class.values():
        found.sort(key=lambda hit: (-hit.score, hit.file, hit.start))
        hits += [replace(hit, rank=rank) for rank, hit in enumerate(found[:top], 1)]
    return hits, failed


def _judge_recording(committee: Committee, threshold: float, device: torch.device, job: _Job) -> list[Hit] | FileError:
    """Judge the candidates in each part of one recording, on a worker."""
    recording = job.recording
    hits = []
    try:
        if recording.analyser.fingerprint != committee.tracker.fingerprint:
            # The classes know only their own tracker's habits.
            maker = Maker.of(committee.tracker, recording.maker.index, recording.maker.placement)
            recording = Recording(recording.name, recording.origin, maker).prepare()
        for part in recording.parts():
            if in_part := [hit for hit in job.candidates if _lies_in(hit, part)]:
                hits += _PartJudge(committee, recording, part, in_part, threshold).hits(device)
    except FileError as error:
        return FileError(recording.name, error.reason)
    return hits


def _lies_in(hit: Hit, part: Part) -> bool:
    return hit.track == part.origin.track and provenance_of(hit).piece == part.origin.piece


class _PartJudge:
    """Judges the candidates that lie in one part: a recording, or a track of notes. They come best first."""

    def __init__(
        self, committee: Committee, recording: Recording, part: Part, candidates: list[Hit], threshold: float
    ) -> None:
        assert committee.shapes is not None
        self.committee = committee
        self.shapes = committee.shapes
        self.melodies = committee.melodies()
        self.step = committee.tracker.frame_seconds
        self.recording = recording
        self.part = part
        self.candidates = candidates
        self.threshold = threshold

    def hits(self, device: torch.device) -> list[Hit]:
        """Give, for each stretch that survives, a hit for the class that wins it and for each that was found there."""
        fitted = [stretch for hit in self.candidates if (stretch := self._fitted(hit))]
        clips = [
            clip_between(self.recording, self.part, stretch.start, stretch.end)
            for stretch in distinct(fitted, len(fitted))
        ]
        # A note that was held over from before a stretch is not in its clip, which may then be empty.
        clips = [clip for clip in clips if has_pitch(clip.pitch, self.step)]
        if not clips:
            return []
        scores, distances = self.committee.judge(clips, device)
        assert distances is not None
        hits = []
        for clip, its_scores, its_distances in zip(clips, scores, distances, strict=True):
            hits += self._hits_of_clip(clip, its_scores, its_distances)
        return hits

    def _fitted(self, hit: Hit) -> Occurrence | None:
        """Fit a candidate's edges, and score the stretch for the contest among those that overlap."""
        kind = self.committee.labels.index(hit.query)
        best = self._fit_edges(hit, kind)
        if best is None:
            return None
        stretch, spreads = best
        merit = TUNING.worthless_spreads - spreads - _tempo_cost(self.melodies[kind], stretch)
        if merit > 0:
            # A part of a figure can be as like another figure as the whole is like its own, so length counts.
            merit *= (stretch.end - stretch.start) ** TUNING.length_exponent
        return Occurrence(0, stretch.start, stretch.end, merit)

    def _fit_edges(self, hit: Hit, kind: int) -> tuple[Span, float] | None:
        """Find the stretch near a hit that is most like the class of that number, and its distance in spreads."""
        step = self.step
        length = hit.end - hit.start
        reach = sum(TUNING.edge_moves) * length
        origin = max(0.0, round((hit.start - reach) / step) * step)
        pitch = pitch_between(self.part, origin, hit.end + reach, step, self.recording.analyser)
        first = round((hit.start - origin) / step)
        last = round((hit.end - origin) / step)
        if not self._has_tune(pitch, first, last):
            return None

        guides = self.shapes.nearest_examples(pitch[first:last], kind, TUNING.guides)
        for share in TUNING.edge_moves:
            move = max(1, round(share * length / step))
            for start_move, end_move in ((move, 0), (0, move)):
                moved = [(max(0, first + way * start_move), last + way * end_move) for way in (0, -1, 1)]
                tried = [edges for edges in moved if self._has_tune(pitch, *edges)]
                distances = guides.distances([pitch[slice(*edges)] for edges in tried])[:, 0]
                first, last = tried[distances.argmin()]

        voiced = first + np.flatnonzero(~np.isnan(pitch[first:last]))
        start = origin + voiced[0] * step
        end = min(origin + (voiced[-1] + 1) * step, self.part.seconds)
        return Span(hit.file, float(start), float(end)), float(self.shapes.deviations(distances.min()))

    def _has_tune(self, pitch: NDArray, first: int, last: int) -> bool:
        return 0 <= first < last and has_pitch(pitch[first:last], self.step)

    def _hits_of_clip(self, clip: Clip, scores: NDArray, distances: NDArray) -> list[Hit]:
        """Give the hits at one stretch, from its score and its distance for each class, both ``[classes]``.

        Only the class that wins the stretch can match. The others that were found there lose score by their deficit.
        """
        stretch = Span(clip.name, clip.start, clip.end)
        # Later candidates are worse, so going backwards leaves each class's best.
        proposed = {hit.query: hit for hit in reversed(self.candidates) if _overlaps(stretch, hit)}
        has_path = np.isfinite(scores)
        winner = scores.argmax() if has_path.any() else distances.argmin()
        hits = []
        for kind, melody in enumerate(self.melodies):
            if melody.name not in proposed and kind != winner:
                continue
            hit = proposed.get(melody.name) or _unproposed(self.candidates[0], melody, clip.pitch)
            spreads = self.shapes.deviations(distances[kind]) + _tempo_cost(melody, stretch)
            deficit = (scores[winner] - scores[kind]) / TUNING.nats_a_spread if has_path[kind] else np.inf
            score = -spreads - min(deficit, TUNING.most_deficit)
            chance = 1.0
            if not self._stands_out(hit):
                score -= TUNING.unremarkable_spreads
            elif kind == winner and has_path[kind] and not self.committee.is_background(clip, distances[kind]):
                chance = self._chance(kind, distances[kind], spreads)
            moved = _moved(hit, melody, stretch, self.part)
            hits.append(replace(moved, score=round(float(score), 4), chance=chance, match=chance < self.threshold))
        return hits

    def _stands_out(self, hit: Hit) -> bool:
        return self.shapes.strictness > TUNING.strict_enough or (hit.chance or 0) < TUNING.most_chance

    def _chance(self, kind: int, distance: float, spreads: float) -> float:
        """Give the share of stretches of other music that come as near to a class.

        It is raised if the class's own clips hardly ever lie so far from it.
        """
        centre, spread = self.shapes.decoys[:, kind]
        by_decoys = share_beyond((centre - math.log(distance)) / spread)
        by_own_clips = TUNING.unlike_its_class / max(share_beyond(spreads), 1e-9)
        chance = min(1.0, max(by_decoys, by_own_clips))
        return float(f"{chance:.3g}")


def _overlaps(one: Span, other: Span) -> bool:
    """Say whether two spans share so much of the shorter that a search would take them for one place."""
    shorter = min(one.end - one.start, other.end - other.start)
    return shared_seconds(one, other) > MOST_OVERLAP * shorter


def _tempo_cost(melody: Melody, stretch: Span) -> float:
    """Give the spreads that a stretch loses for being much longer or shorter than its class's melody."""
    octaves = abs(math.log2(melody.seconds / (stretch.end - stretch.start)))
    return TUNING.spreads_an_octave * max(0.0, octaves - TUNING.free_octaves)


def _unproposed(neighbour: Hit, melody: Melody, pitch: NDArray) -> Hit:
    """Make a hit for a class that won a stretch where its notes were not found. ``neighbour`` is any in that part."""
    notes = [note for note in melody.notes if note.pitches]
    written = np.average([note.pitches[0] for note in notes], weights=[note.seconds for note in notes])
    return replace(
        neighbour,
        query=melody.name,
        query_start=0.0,
        query_end=round(melody.seconds, 3),
        chance=1.0,
        transposition=round(float(np.nanmean(pitch) - written), 2),
        notes=(),
    )


def _moved(hit: Hit, melody: Melody, stretch: Span, part: Part) -> Hit:
    """Move a hit to a stretch's edges, with the notes, the tempo, the bar and the pitch curve that it has there."""
    start = round(stretch.start, 3)
    end = round(stretch.end, 3)
    inside = [note for note in hit.notes if note.end > start and note.start < end]
    notes = tuple(note._replace(start=max(note.start, start), end=min(note.end, end)) for note in inside)
    step = part.frame_seconds
    first = max(0, round(start / step))
    last = max(0, round(end / step))
    curve = PitchCurve(first * step, step, part.pitch(first, last))
    return replace(
        hit,
        start=start,
        end=end,
        measure=part.origin.measure_at(start),
        tempo=round(melody.seconds / (stretch.end - stretch.start), 2),
        notes=notes,
        _provenance=replace(provenance_of(hit), curve=curve),
    )
