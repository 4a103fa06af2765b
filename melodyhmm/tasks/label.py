"""Label whole recordings with a classifier: it proposes stretches, and each gets a calibrated probability.

A ``Committee`` is the models inside a trained classifier. Its *labeller* is the model that cuts a recording into
segments, a window at a time. A classifier that has none, or that knows only clips of clear notes, searches for each
class, and proposes each stretch that is found for the class that fits it best.

A *book* is a file of several tunes, such as an ABC file. A hit's ``chance`` is the probability that unrelated music
scores as well.
"""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.fitted import fitted
from melodyhmm.io.files import expand, read_head
from melodyhmm.learning.clips import clip_between, leading_part
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.decoding import Guess
from melodyhmm.learning.labeller import Window, windows_of
from melodyhmm.learning.model import Classifier, committee_of, load_classifier
from melodyhmm.learning.shapes import Shapes
from melodyhmm.output.hits import Hit
from melodyhmm.output.segments import Segments
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.segments import Segment
from melodyhmm.runtime.executors import until_cancelled
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.spans import Span
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import MOST_HITS, SearchSettings
from melodyhmm.tasks.spot import spot_classes


@dataclass(frozen=True)
class LabellingTuning:
    """The hand-set numbers of labelling with a classifier. The weights of the calibration are in ``fitted.json``."""

    threshold: float = 0.3  # the least probability of a segment, unless the user gives another
    least_left: float = 0.3  # a proposal is dropped if less than this share is left after an overlap is trimmed
    surest: float = 1e-3  # how near a posterior may come to 0 or 1, so that its logit is finite

    # For a labeller that learned from clips. A stretch's distance from its class's examples is measured in spreads:
    # standard deviations above the distance that is usual among the examples themselves.
    usual_spreads: float = 2.8  # beyond this, a stretch is more likely not of the class than of it
    logit_a_spread: float = 2.0  # how far the logit of the likeness falls with each spread

    # For a classifier that labels by searching.
    first_top: int = 20  # the number of hits that are first asked for, for each class
    likely_chance: float = 0.05  # if the last hit's `chance` is under this, there may be more
    growth: int = 4  # the factor by which the number of hits asked for then grows


TUNING = LabellingTuning()


@dataclass(frozen=True)
class Proposal(Span):
    """A stretch that may be one of the classes.

    Attributes:
        kind: the number of the class.
        features: the inputs of the calibration, by the names of their weights in ``fitted.json``. Their weighted sum is
            the logit of the probability that the proposal is right.
        likeness: a factor on that probability, from 0 to 1.
    """

    kind: int
    features: dict[str, float]
    likeness: float = 1.0


# The proposals of each recording, by its position in the listing; and an error for each file that failed.
Proposals = tuple[dict[int, list[Proposal]], list[FileError]]


class _Task(NamedTuple):
    """Some neighbouring windows of a recording, which one worker labels. ``number`` is its position in the listing."""

    number: int
    recording: Recording
    windows: list[Window]


def is_classifier(query: Any) -> bool:
    """Check whether a query is a classifier or the path of a saved one, which may have any name."""
    if not isinstance(query, str | os.PathLike):
        return isinstance(query, Classifier)
    path = expand(query)
    if not os.path.isfile(path):  # noqa: PTH113 (Path's own raises if typed notes are too long for a name)
        return False
    # A safetensors file begins with eight bytes for the length of its header, and then with that header's JSON.
    return path.suffix.lower() == ".safetensors" or read_head(path)[6:10] == b'\0\0{"'


def classifier_of(
    query: Any, tracker: Analyser, network: Callable[..., torch.nn.Module] | None = None
) -> tuple[Committee, str]:
    """Resolve a query that is a ``Classifier`` or the path of a saved one.

    ``tracker`` and ``network`` are used only to load a classifier that was trained with the user's own.

    Returns:
        The classifier's models, and its name for the segments' ``query``: its path, or ``<classifier>``.

    Raises:
        InputError: if the classifier is of format version 1, which cannot label.
    """
    if isinstance(query, Classifier):
        committee = committee_of(query)
        name = "<classifier>"
    else:
        committee = committee_of(load_classifier(query, tracker, network))
        name = os.fspath(query)
    if committee.shapes is None and committee.labeller is None:
        raise InputError(f"{printable(name)}: a classifier of format version 1 cannot label recordings; train it again")
    return committee, name


def analyser_for(committee: Committee, model: StagedModel) -> Analyser:
    """Return the feature extractor that labelling needs: the classifier's own, or the model's if it must search."""
    return committee.tracker if committee.labeller_in_use else model.tracker


def label(
    committee: Committee,
    name: str,
    listing: Listing,
    model: StagedModel,
    threshold: float | None,
    workspace: Workspace,
) -> Segments:
    """Label each recording with a classifier's classes, and keep the segments that reach the threshold.

    Args:
        committee: the classifier's models.
        name: the classifier's name, for each segment's ``query``.
        listing: the recordings, with the features of the analyser that ``analyser_for`` returns.
        model: the search model, which is used only if the classifier labels by search.
        threshold: the least probability of a segment, or ``None`` for the default.
        workspace: the index, the device and the workers.
    """
    proposals, failed = propose(committee, listing, model, workspace)
    group = calibration_group(committee)
    segments = Segments((), [*listing.skipped, *failed], listing.lengths)
    for number in sorted(proposals):
        recording = listing.recordings[number]
        for proposal in proposals[number]:
            logit = sum(fitted(group, key) * feature for key, feature in proposal.features.items())
            probability = round(proposal.likeness * _logistic(logit), 3)
            if segment := segment_in(
                recording, proposal, name, committee.labels[proposal.kind], probability, threshold
            ):
                segments.append(segment)
    return segments


def segment_in(
    recording: Recording, span: Span, query: str, label: str, probability: float, threshold: float | None
) -> Segment | None:
    """Make a ``Segment`` of a span, or return ``None`` if its probability is under the threshold.

    Its times are rounded to milliseconds, and cut at the recording's end. ``query`` names the classifier or the tune's
    file, and ``label`` the class or the tune. A ``threshold`` of ``None`` stands for the default.
    """
    if probability < (TUNING.threshold if threshold is None else threshold):
        return None
    start = round(span.start, 3)
    end = round(min(span.end, recording.seconds), 3)
    return Segment(recording.name, start, end, query, label, probability, _provenance=Provenance(recording.source))


def calibration_group(committee: Committee) -> str:
    """Return the name of the group of weights in ``fitted.json`` that calibrates this kind of classifier.

    Calibration is needed because a labeller's own posteriors are far too sure.
    """
    labeller = committee.labeller_in_use
    if labeller is None:
        return "labelling_by_search"
    return labeller.calibration


def propose(committee: Committee, listing: Listing, model: StagedModel, workspace: Workspace) -> Proposals:
    """Find the stretches of each recording that may be one of the classes, with the labeller or else by searching.

    Returns:
        Each recording's proposals, in order of time and with no overlaps, by its position in the listing; and an error
        for each file that failed or that is a book.
    """
    usable, books = without_books(listing)
    labeller = committee.labeller_in_use
    if labeller:
        proposals, failed = _propose_by_labeller(committee, usable, labeller.frame_seconds, workspace)
    else:
        proposals, failed = _propose_by_search(committee, usable, model, workspace)
    separated = {number: _without_overlaps(its_own) for number, its_own in proposals.items()}
    return separated, failed + books


def without_books(listing: Listing) -> tuple[dict[int, Recording], list[FileError]]:
    """Set aside the files that hold several tunes, which have no single line of time to label.

    Returns:
        The other recordings, by their positions in the listing; and an error for each file that was set aside.
    """
    reason = "it holds several tunes, and only one line of time can be labelled; search it instead"
    usable = {}
    books = []
    for number, recording in enumerate(listing.recordings):
        if recording.midi and _has_several_pieces(recording):
            books.append(FileError(recording.name, reason))
        else:
            usable[number] = recording
    return usable, books


def _has_several_pieces(recording: Recording) -> bool:
    parts = recording.parts()
    return parts[-1].origin.piece > parts[0].origin.piece


def _propose_by_labeller(
    committee: Committee, recordings: dict[int, Recording], frame_seconds: float, workspace: Workspace
) -> Proposals:
    """Decode all the recordings' windows on the workers. A recording with a window that fails is left out whole."""
    tasks = []
    for number, recording in recordings.items():
        windows = windows_of(recording.seconds, frame_seconds)
        # Sound is decoded from a file's start, so a recording is shared among no more tasks than there are workers.
        share = math.ceil(len(windows) / workspace.pool.size)
        tasks += [_Task(number, recording, windows[first : first + share]) for first in range(0, len(windows), share)]
    proposals: dict[int, list[Proposal]] = {}
    failed: dict[int, FileError] = {}
    work = partial(workspace.placement.run, partial(_decode_windows, committee))
    for task, outcome in workspace.pool.as_finished("Labelling", work, tasks, lambda task: len(task.windows)):
        if isinstance(outcome, FileError):
            failed[task.number] = outcome
        else:
            proposals.setdefault(task.number, []).extend(outcome)
    whole = {number: its_own for number, its_own in proposals.items() if number not in failed}
    return whole, [failed[number] for number in sorted(failed)]


def _decode_windows(committee: Committee, device: torch.device, task: _Task) -> list[Proposal] | FileError:
    """Run the labeller on some windows, and propose the figures whose middles lie in a window's own time.

    If the file cannot be read, the error is returned and not raised.
    """
    labeller = committee.labeller
    assert labeller
    recording = task.recording
    by_window = labeller.guesses(recording, [window.read for window in task.windows], device)
    proposals = []
    try:
        for window, guesses in until_cancelled(zip(task.windows, by_window, strict=True)):
            for guess in guesses:
                proposal = _proposal_of_guess(guess, recording.name, window.read[0], labeller.frame_seconds)
                if window.own[0] <= (proposal.start + proposal.end) / 2 < window.own[1]:
                    proposals.append(proposal)
        if labeller.from_clips and committee.shapes:
            part = leading_part(recording)
            proposals = [replace(own, likeness=_likeness(committee.shapes, recording, part, own)) for own in proposals]
    except FileError as error:
        return FileError(recording.name, error.reason)
    return proposals


def _proposal_of_guess(guess: Guess, file: str, origin: float, frame_seconds: float) -> Proposal:
    """Convert a labeller's guess, whose frames count from ``origin`` seconds, into a proposal."""
    kind, first, last = guess.span
    features = {"posterior": _logit(guess.posterior), "agreement": _logit(guess.agreement), "bias": 1.0}
    return Proposal(file, origin + first * frame_seconds, origin + last * frame_seconds, kind, features)


def _likeness(shapes: Shapes, recording: Recording, part: Part, proposal: Proposal) -> float:
    """Measure, from 0 to 1, how like its class's examples a proposal's pitch curve is.

    A labeller that learned from clips has not heard real music around them, so its probability is multiplied by this.
    It is a logistic function of the distance, which is a half at ``usual_spreads``, and 0 if there is too little pitch.
    """
    clip = clip_between(recording, part, proposal.start, proposal.end)
    if not clip.is_pitched:
        return 0.0
    distance = shapes.of_class(proposal.kind).distances([clip.pitch]).item()
    return _logistic(TUNING.logit_a_spread * (TUNING.usual_spreads - shapes.deviations(distance)))


def _propose_by_search(
    committee: Committee, recordings: dict[int, Recording], model: StagedModel, workspace: Workspace
) -> Proposals:
    """Search each recording alone, and propose each stretch for the class that wins it."""
    proposals = {}
    failed = []
    for number, recording in recordings.items():
        hits, problems = _spot_all(committee, recording, model, workspace)
        failed += problems[:1]
        # A class that lost its stretch to another class, or to background music, has a `chance` of 1.
        winners = [hit for hit in hits if hit.chance is not None and hit.chance < 1]
        proposals[number] = [_proposal_of(committee, hit) for hit in winners]
    return proposals, failed


def _spot_all(
    committee: Committee, recording: Recording, model: StagedModel, workspace: Workspace
) -> tuple[list[Hit], list[FileError]]:
    """Search one recording for all the classes, asking for more hits until each class's last one is not a match.

    Returns:
        The hits of the last search, and the errors if the file failed.
    """
    listing = Listing([recording])
    top = TUNING.first_top
    while True:
        settings = SearchSettings(top, TUNING.likely_chance, exact=False)
        hits, failed = spot_classes(committee, listing, model, settings, workspace)
        may_be_more = any(hit.match and hit.rank == top for hit in hits)
        if top == MOST_HITS or not may_be_more:
            return hits, failed
        top = min(TUNING.growth * top, MOST_HITS)


def _proposal_of(committee: Committee, hit: Hit) -> Proposal:
    """Convert a hit of a class into a proposal, which is calibrated from the hit's score alone."""
    features = {"score": min(hit.score, 1.0), "bias": 1.0}
    return Proposal(hit.file, hit.start, hit.end, committee.labels.index(hit.query), features)


def _without_overlaps(proposals: Iterable[Proposal]) -> list[Proposal]:
    """Sort proposals by their middles, and trim any two that overlap so that they meet in the middle of the overlap.

    The later of the two is dropped instead if less than ``least_left`` of it would remain, or nothing of the earlier.
    """
    kept: list[Proposal] = []
    for proposal in sorted(proposals, key=lambda proposal: proposal.start + proposal.end):
        if not kept or kept[-1].end <= proposal.start:
            kept.append(proposal)
            continue
        before = kept[-1]
        middle = round((max(proposal.start, before.start) + min(before.end, proposal.end)) / 2, 3)
        enough_is_left = proposal.end - middle >= TUNING.least_left * (proposal.end - proposal.start)
        if middle > before.start and enough_is_left:
            kept[-1] = replace(before, end=middle)
            kept.append(replace(proposal, start=middle))
    return kept


def keep_curves(segments: Segments, recordings: Iterable[Recording]) -> None:
    """Store each recording's whole pitch curve with the ``segments``, for an HTML page to draw."""
    for recording in recordings:
        part = leading_part(recording)
        frames = math.ceil(part.seconds / part.frame_seconds)
        context_of(segments).curves[recording.name] = PitchCurve(0.0, part.frame_seconds, part.pitch(0, frames))


def _logit(probability: float) -> float:
    bounded = min(max(float(probability), TUNING.surest), 1 - TUNING.surest)
    return -math.log(1 / bounded - 1)


def _logistic(logit: float) -> float:
    return 1 / (1 + math.exp(min(-logit, 50)))  # the limit keeps `exp` from overflowing
