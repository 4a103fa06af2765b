"""Judge, with a classifier, the candidates that a search for its classes' notes has found.

Each candidate's edges are moved to where it is most like its class's examples. Of the stretches that overlap, the best
is kept. All the classes then compete for each stretch that is left, and the one with the highest score *wins* it.

A ``Committee`` is the classifier's models, and its ``shapes`` measure a pitch curve's distance from a class's examples.
That is expressed in *spreads*: standard deviations above the distance that is usual among the examples themselves. A
class's ``kind`` is its number, and a *figure* is the short melody that a class stands for.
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

    spare_candidates: int = 70  # how many more candidates than hits are searched for, for each class

    # Fitting a stretch's edges, and choosing among stretches that overlap.
    edge_moves: tuple[float, ...] = (0.3, 0.15, 0.07, 0.03)  # shares of the stretch's length, tried in turn
    guides: int = 3  # the number of nearest examples to which the edges are fitted
    worthless_spreads: float = 8.0  # from here on, a stretch is no longer the better for being long
    length_exponent: float = 0.25  # a stretch's merit grows with its seconds to this power

    # What a class loses, in spreads: for scoring under the winner, and for a tempo far from its own.
    nats_a_spread: float = 5.0  # scoring this many nats under the winner costs one spread
    most_deficit: float = 10.0  # the limit on that cost
    free_octaves: float = 1.3  # how many doublings or halvings of the tempo cost nothing
    spreads_an_octave: float = 5.0  # the cost of each further one

    # Some stretch of any music passes for a sloppily sung tune, so a lenient classifier needs notes that stand out.
    strict_enough: float = 0.5  # a classifier whose strictness is above this is not lenient
    most_chance: float = 0.95  # the notes stand out if the search gave their hit a `chance` under this
    unremarkable_spreads: float = 2.0  # the cost to a hit whose notes do not stand out

    # `chance` is at least this, divided by the share of the class's own clips that lie farther from it than the hit.
    # So it is 0.01 or more where only a hundredth of them do.
    unlike_its_class: float = 1e-4


TUNING = SpottingTuning()


class _Job(NamedTuple):
    """One worker's share of the judging: a recording, with the candidates that lie in it."""

    recording: Recording
    candidates: list[Hit]


def judge_candidates(
    committee: Committee, candidates: Sequence[Hit], listing: Listing, top: int, threshold: float, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Judge a search's candidates with a classifier, a recording to a worker, and rank the hits of each class.

    Args:
        committee: the classifier's models.
        candidates: the search's hits, best first for each class. Each one's ``query`` is the name of its class.
        listing: the files that were searched.
        top: the most hits to keep for each class.
        threshold: a hit is a match if its ``chance`` is under this.
        workspace: the device and the workers.

    Returns:
        The hits, in order of class and then of rank; and an error for each file that failed.
    """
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
    """Judge the candidates in each part of one recording, on a worker. An error is returned, and not raised."""
    recording = job.recording
    hits = []
    try:
        if recording.analyser.fingerprint != committee.tracker.fingerprint:
            # The classes were learned from one pitch tracker's curves, so use that tracker's features.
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
    """Judges the candidates in one part: a recording, or a track of notes. Each class's must come best first."""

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
        """Fit the candidates' edges, drop the worse of any that overlap, and score the rest against every class.

        Each stretch gives a hit for the class that wins it, and one for each other class that the search found there.
        """
        attempts = [self._fitted(hit) for hit in self.candidates]
        fitted = [stretch for stretch in attempts if stretch]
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
        """Fit a candidate's edges, and score the stretch so that the best of those that overlap can be chosen.

        The score is higher the nearer the stretch is to its class, in shape and in tempo. A candidate with too little
        pitch gives ``None``.
        """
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
        """Find the stretch near a hit that is most like the examples of class number ``kind``.

        The start and then the end are tried earlier and later, in ever smaller moves, and the best is kept each time.
        Frames with no pitch are then trimmed from both ends.

        Returns:
            The stretch, and its distance from the nearest examples in spreads; or ``None`` if the hit has too little
            pitch.
        """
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
        """Check that ``pitch[first:last]`` is a proper range of frames, with enough pitch in it to be compared."""
        return 0 <= first < last and has_pitch(pitch[first:last], self.step)

    def _hits_of_clip(self, clip: Clip, scores: NDArray, distances: NDArray) -> list[Hit]:
        """Make the hits at one stretch: one for the class that wins it, and one for each other that was found there.

        A hit's score is minus the sum of its costs, all in spreads: for its distance from its class's examples, for its
        tempo, for how far its class scored under the winner, and for notes that did not stand out in the search.
        Only the winner can have a ``chance`` under 1, and so be a match.

        Args:
            clip: the stretch, with its pitch curve.
            scores: ``[classes]``, in nats. A class whose model cannot be aligned with the clip has minus infinity. If
                all have, the nearest class wins, but is no match.
            distances: ``[classes]``, from each class's examples, not yet in spreads.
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
            nats_behind = scores[winner] - scores[kind] if has_path[kind] else np.inf
            cost_of_losing = min(nats_behind / TUNING.nats_a_spread, TUNING.most_deficit)
            score = -spreads - cost_of_losing
            chance = 1.0
            if not self._stands_out(hit):
                score -= TUNING.unremarkable_spreads
            elif kind == winner and has_path[kind] and not self.committee.is_background(clip, distances[kind]):
                chance = self._chance(kind, distances[kind], spreads)
            moved = _moved(hit, melody, stretch, self.part)
            hits.append(replace(moved, score=round(float(score), 4), chance=chance, match=chance < self.threshold))
        return hits

    def _stands_out(self, hit: Hit) -> bool:
        """Check that the search found a hit's notes unlikely enough to be chance. A strict classifier waives this."""
        return self.shapes.strictness > TUNING.strict_enough or (hit.chance or 0) < TUNING.most_chance

    def _chance(self, kind: int, distance: float, spreads: float) -> float:
        """Estimate the share of stretches of other music that come as near to class number ``kind`` as ``distance``.

        Other music is represented by *decoys*: the examples upside down, backwards or both, whose log distances are
        taken to be normal. The estimate is raised if the class's own clips hardly ever lie as many ``spreads`` from it.
        """
        centre, spread = self.shapes.decoys[:, kind]
        by_decoys = share_beyond((centre - math.log(distance)) / spread)
        by_own_clips = TUNING.unlike_its_class / max(share_beyond(spreads), 1e-9)
        chance = min(1.0, max(by_decoys, by_own_clips))
        return float(f"{chance:.3g}")


def _overlaps(one: Span, other: Span) -> bool:
    """Check whether two spans share so much of the shorter that a search would take them for one place."""
    shorter = min(one.end - one.start, other.end - other.start)
    return shared_seconds(one, other) > MOST_OVERLAP * shorter


def _tempo_cost(melody: Melody, stretch: Span) -> float:
    """Compute the spreads that a stretch loses for being much longer or shorter than its class's melody.

    An *octave* here is a factor of two in length.
    """
    octaves = abs(math.log2(melody.seconds / (stretch.end - stretch.start)))
    return TUNING.spreads_an_octave * max(0.0, octaves - TUNING.free_octaves)


def _unproposed(neighbour: Hit, melody: Melody, pitch: NDArray) -> Hit:
    """Make a hit for a class that won a stretch where the search did not find its notes.

    It is a copy of ``neighbour``, which is any hit in the same part, with no notes. Its transposition is the mean of
    the stretch's ``pitch`` curve less the melody's mean pitch. ``_moved`` then gives it its times.
    """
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
