"""What is played where? A classifier's labeller takes each recording a window at a time.

A classifier that has none, because a search finds its figures better, gives the stretches that its classes win there.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.fitted import fitted
from melodyhmm.io.files import expand, read_head
from melodyhmm.learning.clips import clip_between, has_dynamics, has_pitch, leading_part
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.labeller import Decoded, stretches_of
from melodyhmm.learning.model import Classifier, committee_of, load_classifier
from melodyhmm.output.segments import Segments
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.segments import Segment
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings
from melodyhmm.tasks.spot import spotted

THRESHOLD = 0.3  # the least probability of a segment
_FIRST_TOP, _LIKELY = 20, 0.05  # hits a class; and the `chance` under which the last of them calls for more
_USUAL_SPREADS = 2.8  # beyond which a stretch is more likely not of a class than of it
_LEAST_LEFT = 0.3  # of a segment that a neighbour overlaps
_LIMIT = 1e-3  # how near a probability may come to 0 or 1, for its logit


class Found(NamedTuple):
    kind: int  # the class's number
    start: float
    end: float
    features: dict[str, float]  # whose weighted sum is the logit of its probability
    likeness: float = 1.0  # a factor on that probability


Findings = tuple[dict[int, list[Found]], list[FileError]]  # by the recording's number; and the files that failed


class _Window(NamedTuple):
    number: int  # of the recording
    recording: Recording
    times: tuple[float, float, float, float]


def is_classifier(query: Any) -> bool:
    """A saved one may have any name."""
    if not (isinstance(query, str | os.PathLike) and os.path.isfile(path := expand(query))):  # noqa: PTH113 (typed notes may be too long for a name)
        return isinstance(query, Classifier)
    return path.suffix.lower() == ".safetensors" or read_head(path)[6:10] == b'\0\0{"'


def classifier_of(query: Any, tracker: Analyser) -> tuple[Committee, str]:
    """With its name. ``tracker`` is for one that was trained with the user's own."""
    if isinstance(query, Classifier):
        committee = committee_of(query)
        name = "<classifier>"
    else:
        committee = committee_of(load_classifier(query, tracker))
        name = os.fspath(query)
    if committee.shapes is None:
        raise InputError(f"{printable(name)}: a classifier of format version 1 cannot label recordings; train it again")
    return committee, name


def analyser_for(committee: Committee, model: StagedModel) -> Analyser:
    """Give the analyser whose features labelling reads: the classifier's own, or the model's if it must search."""
    return committee.tracker if committee.labeller else model.tracker


def label(
    committee: Committee,
    name: str,
    listing: Listing,
    model: StagedModel,
    threshold: float | None,
    workspace: Workspace,
) -> Segments:
    """``listing`` has the features of the classifier's own tracker or, if it has no labeller, of the ``model``'s."""
    (found, failed), group = findings(committee, listing, model, workspace), calibration_group(committee)
    segments = Segments((), [*listing.skipped, *failed], listing.lengths)
    for recording, stretches in ((listing.recordings[number], found[number]) for number in sorted(found)):
        for kind, start, end, features, likeness in stretches:
            logit = sum(fitted(group, key) * feature for key, feature in features.items())
            probability = round(likeness * _logistic(logit), 3)
            if probability >= (THRESHOLD if threshold is None else threshold):
                span = round(start, 3), round(min(end, recording.seconds), 3)
                segments.append(
                    Segment(
                        recording.name,
                        *span,
                        name,
                        committee.labels[kind],
                        probability,
                        _provenance=Provenance(recording.source),
                    )
                )
    return segments


def calibration_group(committee: Committee) -> str:
    """Its weights in ``fitted.json``. A labeller's own posteriors are far too sure."""
    if committee.labeller is None:
        return "labelling_by_search"
    return "labelling_from_clips" if committee.labeller.from_clips else "labelling"


def findings(committee: Committee, listing: Listing, model: StagedModel, workspace: Workspace) -> Findings:
    """Each recording's segments, in order and apart."""
    usable, books = without_books(listing)
    if committee.labeller:
        found, failed = _decode(committee, usable, committee.labeller.frame_seconds, workspace)
    else:
        found, failed = _search(committee, usable, model, workspace)
    return {number: _apart(stretches) for number, stretches in found.items()}, failed + books


def without_books(listing: Listing) -> tuple[dict[int, Recording], list[FileError]]:
    """The recordings that can be labelled, by their numbers; and why the others cannot."""
    reason = "it holds several tunes, and only one line of time can be labelled; search it instead"
    books = {r for r in listing.recordings if r.midi and r.parts()[-1].origin.piece > r.parts()[0].origin.piece}
    usable = {at: recording for at, recording in enumerate(listing.recordings) if recording not in books}
    return usable, [FileError(recording.name, reason) for recording in listing.recordings if recording in books]


def _decode(committee: Committee, recordings: dict[int, Recording], frame: float, workspace: Workspace) -> Findings:
    windows = [_Window(at, r, times) for at, r in recordings.items() for times in stretches_of(r.seconds, frame)]
    found, failed = dict[int, list[Found]](), dict[int, FileError]()
    work = partial(workspace.placement.run, partial(_decode_window, committee))
    for window, outcome in workspace.pool.as_finished("Labelling", work, windows):
        if isinstance(outcome, FileError):
            failed[window.number] = outcome
        else:
            found.setdefault(window.number, []).extend(outcome)
    return {at: stretches for at, stretches in found.items() if at not in failed}, [failed[at] for at in sorted(failed)]


def _decode_window(committee: Committee, device: torch.device, window: _Window) -> list[Found] | FileError:
    labeller, (_, recording, (start, end, first, last)), found = committee.labeller, window, []
    assert labeller
    try:
        for segment in labeller.decode(part := leading_part(recording), start, end, has_dynamics(recording), device):
            if first <= (segment.start + segment.end) / 2 < last:
                features = {"posterior": _logit(segment.posterior), "agreement": _logit(segment.agreement), "bias": 1.0}
                likeness = _likeness(committee, recording, part, segment) if labeller.from_clips else 1.0
                found.append(Found(segment.kind, segment.start, segment.end, features, likeness))
    except FileError as error:
        return FileError(recording.name, error.reason)
    return found


def _likeness(committee: Committee, recording: Recording, part: Part, segment: Decoded) -> float:
    """A labeller that learned from clips has not heard real music around them, so the examples' shapes have a say."""
    pitch, shapes = clip_between(recording, part, segment.start, segment.end).pitch, committee.shapes
    if shapes is None or not has_pitch(pitch, committee.tracker.frame_seconds):
        return 0.0
    return _logistic(2 * (_USUAL_SPREADS - shapes.deviations(shapes.of_class(segment.kind).distances([pitch]).item())))


def _search(
    committee: Committee, recordings: dict[int, Recording], model: StagedModel, workspace: Workspace
) -> Findings:
    """Each recording is searched alone, and for more hits until every class has run out."""
    found, failed = dict[int, list[Found]](), list[FileError]()
    for number, recording in recordings.items():
        settings, listing = SearchSettings(_FIRST_TOP, _LIKELY, exact=False), Listing([recording])
        while True:
            hits, problems = spotted(committee, listing, model, settings, workspace)
            if settings.top == MOST_HITS or not any(hit.match and hit.rank == settings.top for hit in hits):
                break
            settings = replace(settings, top=min(4 * settings.top, MOST_HITS))
        failed += problems[:1]
        winners = (hit for hit in hits if hit.chance is not None and hit.chance < 1)
        found[number] = [
            Found(committee.labels.index(hit.query), hit.start, hit.end, {"score": min(hit.score, 1.0), "bias": 1.0})
            for hit in winners
        ]
    return found, failed


def _apart(found: Iterable[Found]) -> list[Found]:
    """Neighbours that overlap meet in the middle. One that would be left with little goes."""
    kept: list[Found] = []
    for stretch in sorted(found, key=lambda stretch: stretch.start + stretch.end):
        if kept and (before := kept[-1]).end > stretch.start:
            middle = round((max(stretch.start, before.start) + min(before.end, stretch.end)) / 2, 3)
            if middle <= before.start or stretch.end - middle < _LEAST_LEFT * (stretch.end - stretch.start):
                continue
            kept[-1], stretch = before._replace(end=middle), stretch._replace(start=middle)
        kept.append(stretch)
    return kept


def keep_curves(segments: Segments, recordings: Iterable[Recording]) -> None:
    """Put each recording's whole pitch curve into the segments' context, for a page to draw."""
    for recording in recordings:
        part = leading_part(recording)
        frames = math.ceil(part.seconds / part.frame_seconds)
        context_of(segments).curves[recording.name] = PitchCurve(0.0, part.frame_seconds, part.pitch(0, frames))


def _logit(share: float) -> float:
    return -math.log(1 / float(np.clip(share, _LIMIT, 1 - _LIMIT)) - 1)


def _logistic(logit: float) -> float:
    return 1 / (1 + math.exp(min(-logit, 50)))
