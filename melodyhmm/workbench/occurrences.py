"""Putting a person's marks and the model's proposals together. Where the two disagree, the person wins."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

from melodyhmm.io.labels.marked import Mark, Marked
from melodyhmm.results.segments import Segment
from melodyhmm.spans import Span
from melodyhmm.tasks.doubt import unanswered
from melodyhmm.tasks.label import TUNING
from melodyhmm.workbench.lessons import StoredProposal

PERSON = "person"
MODEL = "model"


@dataclass(frozen=True)
class FigureOccurrence(Span):
    """A figure in a recording. ``by`` is ``PERSON`` or ``MODEL``, and only the model's has a ``probability``."""

    label: str
    by: str
    probability: float | None


class RecordingState(NamedTuple):
    """All that is known about one recording.

    Attributes:
        marked: What the person has said.
        proposals: The proposals that no mark has answered, however improbable, in order of time.
        occurrences: The right marks, and those of the proposals that reach the usual threshold, in order of time.
    """

    marked: Marked
    proposals: list[Segment]
    occurrences: list[FigureOccurrence]


def state_of(file: str, marked: Marked, stored: Sequence[StoredProposal], names: dict[int, str]) -> RecordingState:
    """Join a recording's marks with its stored proposals. ``names`` has the present name of each figure's number."""
    named = [
        Segment(file, start, end, "", names[figure], probability)
        for start, end, figure, probability in stored
        if figure in names
    ]
    right = [mark for mark in marked.marks if mark.right]
    proposals = _clear_of(right, unanswered(named, marked))
    occurrences = [FigureOccurrence(file, mark.start, mark.end, mark.label, PERSON, None) for mark in right]
    for own in proposals:
        if own.probability >= TUNING.threshold:
            occurrences.append(FigureOccurrence(file, own.start, own.end, own.label, MODEL, own.probability))
    occurrences.sort(key=lambda occurrence: (occurrence.start, occurrence.end))
    return RecordingState(marked, proposals, occurrences)


def _clear_of(marks: Sequence[Mark], proposals: Sequence[Segment]) -> list[Segment]:
    """Trim the proposals that reach a little way into a mark, so that an editor can have both on one tier.

    Both are in order of time. No mark lies on a proposal's middle, since it would then have answered it.
    """
    starts = [mark.start for mark in marks]
    latest_ends = list(accumulate((mark.end for mark in marks), max))
    trimmed = []
    for proposal in proposals:
        earlier = bisect_left(starts, (proposal.start + proposal.end) / 2)
        start = max(proposal.start, latest_ends[earlier - 1]) if earlier else proposal.start
        end = min(proposal.end, starts[earlier]) if earlier < len(starts) else proposal.end
        if start < end:
            trimmed.append(replace(proposal, start=start, end=end))
    return trimmed
