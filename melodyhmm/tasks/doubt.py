"""Choose the segments to put to a person: those not yet answered, and first those whose answers would teach the most.

An *answer* is a label, a mark that says that a stretch is or is not of a class, or a stretch that is completely marked.
"""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from melodyhmm.errors import InputError, printable, require_number, suggestion
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.folders import find_media
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import LabelFile
from melodyhmm.io.labels.marked import Mark, Marked, TimeRange
from melodyhmm.results.segments import Segment
from melodyhmm.store.listing import sources_of

ORDERS = ("time", "doubt")
Answers = dict[str, Marked]  # by the absolute path of the recording


@dataclass(frozen=True)
class DoubtTuning:
    """The hand-set numbers of choosing segments by doubt."""

    top: int = 20  # a few minutes of listening, unless the user asks for another number
    most_doubtful: float = 0.4  # the probability at which an answer is taken to teach the most
    # The cost of a class that had the whole list to itself. It is twice the greatest distance from `most_doubtful`, so
    # that a class gets little more than half of the list while another has segments left.
    crowding: float = 1.2
    answered_share: float = 0.5  # of the shorter of a segment and a mark, which they must share to mean one stretch


TUNING = DoubtTuning()


@dataclass(frozen=True)
class SegmentChoice:
    """Which segments of a labelling are wanted, and in what order.

    Attributes:
        order: ``"time"`` for all of them, or ``"doubt"`` for the most doubtful.
        top: the most segments that ``"doubt"`` gives, or ``None`` for the default.
        labels: a folder of marks or of label files. The segments that it has answered are left out.
        tier: the name or the number of the tier to read, in label files that have several.
    """

    order: str = "time"
    top: int | None = None
    labels: PathLike | None = None
    tier: int | str | None = None

    def __post_init__(self) -> None:
        if self.order not in ORDERS:
            order = printable(str(self.order))
            raise InputError(f"order: there is no '{order}'{suggestion(order, ORDERS)}")
        if self.by_doubt and self.top is not None:
            require_number("top", self.top, 1, 10**6, whole=True)

    @property
    def by_doubt(self) -> bool:
        return self.order == "doubt"

    def idle_keys(self) -> dict[str, str]:
        """Return the reason why each key that was given does nothing, if any does."""
        idle = {}
        if self.top is not None and not self.by_doubt:
            idle["top"] = "order=time gives every segment; add order=doubt"
        if self.tier is not None and self.labels is None:
            idle["tier"] = "there is no labels="
        return idle

    def read_answers(self, collection: Any) -> Answers:
        """Read the answers for a collection's recordings, as training finds their labels. Samples have none."""
        if self.labels is None:
            return {}
        if not os.fspath(self.labels):
            raise InputError("labels= is empty")
        tier = None if self.tier is None else str(self.tier)
        answers: Answers = {}
        for root in sources_of(collection):
            if isinstance(root, Path):
                recordings, _ = find_media(root)
                found = find_labels(root, recordings, expand(self.labels), tier)
                answers |= {_absolute(recording): as_answers(file) for recording, file in found.items()}
        return answers

    def among(self, segments: Iterable[Segment], answers: Answers) -> list[Segment]:
        """Return the segments that are wanted, in their order."""
        left = []
        for file, own in groupby(segments, key=lambda segment: segment.file):
            left += unanswered(list(own), answers.get(_absolute(file), Marked()))
        if not self.by_doubt:
            return left
        return most_doubtful(left, TUNING.top if self.top is None else self.top)


def most_doubtful(segments: Iterable[Segment], top: int) -> list[Segment]:
    """Return the ``top`` segments whose answers would teach the most, the most doubtful first.

    A segment costs the distance of its probability from the most doubtful one. It costs more for each segment of its
    class that comes before it, so that the classes take turns.
    """
    taken: Counter[str] = Counter()
    costs = []
    for segment in sorted(segments, key=_certainty):
        crowding = TUNING.crowding * taken[segment.label] / top
        costs.append((_certainty(segment) + crowding, segment))
        taken[segment.label] += 1
    costs.sort(key=lambda pair: pair[0])
    return [segment for _, segment in costs[:top]]


def _certainty(segment: Segment) -> float:
    return abs(segment.probability - TUNING.most_doubtful)


def as_answers(file: LabelFile) -> Marked:
    """Take a recording's labels as right marks. Editors fill the gaps with labels that have no text, which are not."""
    right = [Mark(label.start, label.end, label.text, True) for label in file.labels if label.text]
    wrong = [Mark(label.start, label.end, label.text, False) for label in file.wrong]
    return Marked.of(right + wrong, (TimeRange(*stretch) for stretch in file.complete))


def unanswered(segments: Sequence[Segment], marked: Marked) -> list[Segment]:
    """Leave out those of a recording's segments that its marks have answered.

    A right mark of any class answers a segment on which it lies, and so does a complete stretch. A wrong mark answers
    only a segment of its own class, since it leaves open whether the stretch is of another.
    """
    starts = np.array([segment.start for segment in segments])
    ends = np.array([segment.end for segment in segments])
    labels = np.array([segment.label for segment in segments], object)
    is_answered = np.zeros(len(segments), bool)
    for mark in marked.marks:
        shared = np.minimum(ends, mark.end) - np.maximum(starts, mark.start)
        shorter = np.minimum(ends - starts, mark.end - mark.start)
        lies_on_it = (shared > 0) & (shared >= TUNING.answered_share * shorter)
        is_answered |= lies_on_it if mark.right else lies_on_it & (labels == mark.label)
    middles = (starts + ends) / 2
    for stretch in marked.complete:
        is_answered |= (stretch.start <= middles) & (middles <= stretch.end)
    return [segment for segment, answered in zip(segments, is_answered, strict=True) if not answered]


def _absolute(recording: PathLike) -> str:
    return str(Path(recording).absolute())
