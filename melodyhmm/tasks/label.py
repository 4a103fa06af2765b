"""What is played where? A classifier's labeller takes each recording a window at a time."""

import math
import os
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from melodyhmm.classify.clips import clip_between, has_dynamics, has_pitch, leading_part
from melodyhmm.classify.labeller import Decoded, stretches_of
from melodyhmm.classify.model import Classifier, load_classifier
from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.fitted import fitted
from melodyhmm.io.files import expand
from melodyhmm.models.base import StagedModel
from melodyhmm.results.segments import Segment, Segments, Sketch
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import SearchSettings
from melodyhmm.tasks.spot import spot

_THRESHOLD = 0.3  # the least probability of a segment
CALIBRATED = ("posterior", "agreement", "bias")
_USUAL_SPREADS, _SHORTEST_SHARE = 2.8, 0.3
_MOST_MATCHES, _MATCH_THRESHOLD = 5000, 0.01  # of each class, without a labeller
_LIMIT = 1e-3  # how near a probability may come to 0 or 1, for its logit


class Scored(NamedTuple):
    segment: Decoded
    likeness: float  # from 0 to 1: how far the examples' shapes bear it out, where they are asked


class _Window(NamedTuple):
    number: int  # of the recording
    recording: Recording
    times: tuple[float, float, float, float]


def classifier_of(query: Any, tracker: Analyser) -> tuple[Classifier, str]:
    """With its name. ``tracker`` is for one that was trained with the user's own."""
    if isinstance(query, Classifier):
        return query, "<classifier>"
    if not isinstance(query, str | os.PathLike) or not expand(query).is_file():
        raise InputError(
            f"query: labelling needs a classifier from `melodyhmm train`, not {printable(str(query)[:200])!r}"
        )
    return load_classifier(query, tracker), os.fspath(query)


def label(
    classifier: Classifier,
    name: str,
    listing: Listing,
    model: StagedModel,
    threshold: float | None,
    workspace: Workspace,
) -> Segments:
    """``listing`` has the features of the classifier's own tracker or, if it has no labeller, of the ``model``'s."""
    if classifier._labeller is None:
        return _by_searching(classifier, name, listing, model, workspace)
    return label_in_one_pass(classifier, name, listing, threshold, workspace)


def label_in_one_pass(
    classifier: Classifier, name: str, listing: Listing, threshold: float | None, workspace: Workspace
) -> Segments:
    threshold = _THRESHOLD if threshold is None else threshold
    found, skipped = decode(classifier, listing, workspace)
    segments, weights = Segments(skipped=[*listing.skipped, *skipped]), [fitted("labelling", key) for key in CALIBRATED]
    for recording, scored in ((listing.recordings[number], found[number]) for number in sorted(found)):
        for segment, likeness in scored:
            probability = round(likeness / (1 + math.exp(-np.dot(weights, calibration_features(segment)))), 3)
            if probability >= threshold:
                start, end = round(segment.start, 3), round(min(segment.end, recording.seconds), 3)
                segments.append(Segment(recording.name, start, end, name, classifier.labels[segment.kind], probability))
    return segments


def _by_searching(
    classifier: Classifier, name: str, listing: Listing, model: StagedModel, workspace: Workspace
) -> Segments:
    """The matches of a search, for a classifier of version 2 or one that was trained without networks."""
    if classifier._shapes is None:
        raise InputError(f"{printable(name)}: a classifier of format version 1 cannot label recordings; train it again")
    classes = classifier._queries()
    top = min(math.ceil(listing.seconds / min(melody.seconds for melody in classes)) + 1, _MOST_MATCHES)
    hits, failed = spot(classifier, classes, listing, model, SearchSettings(top, _MATCH_THRESHOLD, False), workspace)
    segments, order = (
        Segments(skipped=[*listing.skipped, *failed]),
        {r.name: at for at, r in enumerate(listing.recordings)},
    )
    for hit in sorted((hit for hit in hits if hit.match), key=lambda hit: (order[hit.file], hit.start)):
        start = max(hit.start, segments[-1].end) if segments and segments[-1].file == hit.file else hit.start
        if hit.end - start > _SHORTEST_SHARE * (hit.end - hit.start):
            segments.append(Segment(hit.file, start, hit.end, name, hit.query, None))
    return segments


def calibration_features(segment: Decoded) -> list[float]:
    """The model is too sure of itself, since it learned from the frames that its weights were counted on."""
    shares = np.clip((segment.posterior, segment.agreement), _LIMIT, 1 - _LIMIT)
    return [*np.log(shares / (1 - shares)), 1.0]


def decode(
    classifier: Classifier, listing: Listing, workspace: Workspace
) -> tuple[dict[int, list[Scored]], list[FileError]]:
    """Each recording's segments, by its number, in order and apart; and the files that failed."""
    assert classifier._labeller
    windows = [
        _Window(number, recording, times)
        for number, recording in enumerate(listing.recordings)
        for times in stretches_of(recording.seconds, classifier._labeller.frame_seconds)
    ]
    found, failed = dict[int, list[Scored]](), dict[int, FileError]()
    work = partial(workspace.placement.run, partial(_decode_window, classifier))
    for window, outcome in workspace.pool.as_finished("Labelling", work, windows):
        if isinstance(outcome, FileError):
            failed[window.number] = outcome
        else:
            found.setdefault(window.number, []).extend(outcome)
    apart = {number: _apart(scored) for number, scored in found.items() if number not in failed}
    return apart, [failed[number] for number in sorted(failed)]


def _decode_window(classifier: Classifier, device: torch.device, window: _Window) -> list[Scored] | FileError:
    labeller, (_, recording, (start, end, first, last)) = classifier._labeller, window
    assert labeller
    try:
        if recording.midi and len({part.origin.piece for part in recording.parts()}) > 1:
            raise FileError(
                recording.name, "it holds several tunes, and only one line of time can be labelled; search it"
            )
        part = leading_part(recording)
        decoded = labeller.decode(part, start, end, has_dynamics(recording), device)
        ours = [segment for segment in decoded if first <= (segment.start + segment.end) / 2 < last]
        if labeller.from_clips:
            return [_checked(classifier, recording, part, segment) for segment in ours]
        return [Scored(segment, 1.0) for segment in ours]
    except FileError as error:
        return FileError(recording.name, error.reason)


def _checked(classifier: Classifier, recording: Recording, part: Part, segment: Decoded) -> Scored:
    """A labeller that learned from clips has not heard real music around them, so the examples' shapes have a say."""
    clip, shapes = clip_between(recording, part, segment.start, segment.end), classifier._shapes
    if shapes is None or not has_pitch(clip.pitch, classifier._tracker.frame_seconds):
        return Scored(segment, 0.0)
    deviations = shapes.deviations(shapes.of_class(segment.kind).distances([clip.pitch]).item())
    return Scored(segment, 1 / (1 + math.exp(min(2 * (deviations - _USUAL_SPREADS), 50))))


def _apart(scored: Iterable[Scored]) -> list[Scored]:
    """Neighbours that overlap meet in the middle. One that would be left with little goes."""
    kept: list[Scored] = []
    for segment, likeness in sorted(scored, key=lambda entry: entry.segment.start + entry.segment.end):
        if kept and (before := kept[-1].segment).end > segment.start:
            middle = (max(segment.start, before.start) + min(before.end, segment.end)) / 2
            if min(middle - before.start, segment.end - middle) <= 0 or segment.end - middle < _SHORTEST_SHARE * (
                segment.end - segment.start
            ):
                continue
            kept[-1], segment = kept[-1]._replace(segment=before._replace(end=middle)), segment._replace(start=middle)
        kept.append(Scored(segment, likeness))
    return kept


def sketch(recording: Recording) -> Sketch:
    part = leading_part(recording)
    return Sketch(recording.source, part.pitch(0, math.ceil(part.seconds / part.frame_seconds)), part.frame_seconds)
