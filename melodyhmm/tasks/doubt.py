"""Choose the segments to put to a person: those not yet answered, and first those whose answers would teach the most.

An *answer* is a label, or a mark that says that a stretch is or is not of a class.
"""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from melodyhmm.errors import InputError, printable, require_number, suggestion
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.folders import find_media
from melodyhmm.io.labels.finding import LabelFile, find_labels
from melodyhmm.io.labels.label import Label
from melodyhmm.results.segments import Segment
from melodyhmm.store.listing import sources_of

ORDERS = ("time", "doubt")
Answers = dict[str, LabelFile]  # by the absolute path of the recording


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
                answers |= {_absolute(recording): file for recording, file in found.items()}
        return answers

    def among(self, segments: Iterable[Segment], answers: Answers) -> list[Segment]:
        """Return the segments that are wanted, in their order."""
        unanswered = [segment for segment in segments if not is_answered(segment, answers)]
        if not self.by_doubt:
            return unanswered
        return most_doubtful(unanswered, TUNING.top if self.top is None else self.top)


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


def is_answered(segment: Segment, answers: Answers) -> bool:
    """Check whether a segment lies on a label or a right mark of any class, or on a wrong mark of its own.

    A wrong mark of another class leaves open whether the stretch is of this one.
    """
    file = answers.get(_absolute(segment.file)) if answers else None
    if file is None:
        return False
    right = [label for label in file.labels if label.text]  # editors fill the gaps with labels that have no text
    wrong = [mark for mark in file.wrong if mark.text == segment.label]
    return any(_is_same_stretch(segment, label) for label in [*right, *wrong])


def _is_same_stretch(segment: Segment, label: Label) -> bool:
    shared = min(segment.end, label.end) - max(segment.start, label.start)
    shorter = min(segment.end - segment.start, label.end - label.start)
    return shared > 0 and shared >= TUNING.answered_share * shorter


def _absolute(recording: PathLike) -> str:
    return str(Path(recording).absolute())
