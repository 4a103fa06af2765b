"""What a person has said about one recording, and the changes that they can make to it. ``marks.py`` stores it.

A *mark* says that a stretch is, or is not, a figure. A *complete* stretch is one in which every figure has a mark, so
that the rest of it is none of them.
"""

import unicodedata
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from melodyhmm.errors import Conflict, InputError, require_number
from melodyhmm.io.labels.label import class_name

_LONGEST_LABEL = 2000  # characters
_MOST_MARKS = 20_000  # the limit for one recording
_SAME_OCCURRENCE = 0.5  # two marks with one label are duplicates if they share this much of their union
_ROUNDING = 0.001  # seconds
_UNWRITABLE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's control characters, surrogates, and breaks of lines and paragraphs


def checked_label(text: str) -> str:
    """Return the name of a figure as it is stored, or raise ``InputError``."""
    label = class_name(text)
    has_breaks = any(unicodedata.category(letter) in _UNWRITABLE for letter in text.strip())
    if not 0 < len(label) <= _LONGEST_LABEL or has_breaks:
        raise InputError(f"a label must have from 1 to {_LONGEST_LABEL:,} characters, on one line")
    return label


class TimeRange(NamedTuple):
    """A start and an end in a recording, in seconds."""

    start: float
    end: float

    def checked(self, seconds: float) -> "TimeRange":
        """Round the times to milliseconds, and cut the end to the recording's ``seconds``; or raise ``InputError``."""
        require_number("start", self.start, 0, round(seconds, 3))
        require_number("end", self.end, 0, 1e6)
        stretch = TimeRange(round(self.start, 3), round(min(self.end, seconds), 3))
        if stretch.end <= stretch.start:
            raise InputError("a mark must end after it starts")
        return stretch


class Mark(NamedTuple):
    """A person's verdict that a stretch of a recording is, or is not, what its label says.

    This is not a ``spans.Span``, because marks have no file: they follow their recording when it is renamed.
    """

    start: float  # seconds
    end: float
    label: str
    right: bool

    def as_stored(self, seconds: float) -> "Mark":
        """Round the times to milliseconds, cut the end to the recording's length in ``seconds``, and tidy the label."""
        end = min(self.end, seconds)
        return Mark(round(self.start, 3), round(end, 3), class_name(self.label), self.right)

    def checked(self, seconds: float) -> "Mark":
        """Return the mark as it is stored for a recording of that many ``seconds``, or raise ``InputError``."""
        start, end = TimeRange(self.start, self.end).checked(seconds)
        return Mark(start, end, checked_label(self.label), self.right)

    @property
    def identity(self) -> tuple[float, float, str]:
        """What makes a mark the same one, whether it is called right or wrong."""
        return self.start, self.end, self.label

    def is_same_occurrence(self, other: "Mark") -> bool:
        """Check whether two marks have one label, and overlap so far that they must mean one occurrence."""
        if self.label != other.label:
            return False
        if self.identity == other.identity:  # even if an editor has left it with no length
            return True
        shared = min(self.end, other.end) - max(self.start, other.start)
        union = max(self.end, other.end) - min(self.start, other.start)
        return shared >= _SAME_OCCURRENCE * union


class Marked(NamedTuple):
    """A recording's marks and its complete stretches, both in order of time. Each method returns a changed copy."""

    marks: tuple[Mark, ...] = ()
    complete: tuple[TimeRange, ...] = ()

    @classmethod
    def of(cls, marks: Iterable[Mark], complete: Iterable[TimeRange]) -> "Marked":
        """Sort marks and stretches, and join the stretches that touch. A mark that is both right and wrong is right."""
        wrong_first = sorted(marks, key=lambda mark: mark.right)
        distinct = {mark.identity: mark for mark in wrong_first}
        joined: list[TimeRange] = []
        for stretch in sorted(complete):
            if joined and stretch.start <= joined[-1].end:
                joined[-1] = TimeRange(joined[-1].start, max(joined[-1].end, stretch.end))
            else:
                joined.append(stretch)
        return cls(tuple(sorted(distinct.values())), tuple(joined))

    def with_changes(self, changes: Iterable[tuple[Mark | None, Mark | None]]) -> "Marked":
        """For each pair in turn, remove the old mark and add the new one. Either may be ``None``.

        Two browser tabs may each send a change, and one stretch must not become two marks. So a mark that is simply
        added replaces any that mean the same occurrence, and a change that has already been made does nothing.

        Raises:
            Conflict: If an old mark is to be replaced, but is gone, and the new one is not there either.
        """
        marks = list(self.marks)
        for old, new in changes:
            for mark in _displaced(marks, old, new):
                del marks[bisect_left(marks, mark)]
            if new is not None:
                insort(marks, new)
        return self._with_marks(marks)

    def with_further(self, marks: Iterable[Mark]) -> "Marked":
        """Add those of some marks that do not mean the same occurrence as one that is here already."""
        further = {new for new in marks if not _alike(self.marks, new)}
        return self._with_marks([*self.marks, *further])

    def relabelled(self, old: str, new: str | None) -> "Marked":
        """Give the marks of one figure the name of another, or remove them if ``new`` is ``None``.

        Where a stretch has marks of both figures, a right one wins over a wrong one. Otherwise that of ``new`` stays.
        """
        staying = [mark for mark in self.marks if mark.label != old]
        if new is None:
            return self._with_marks(staying)
        arriving = [mark._replace(label=new) for mark in self.marks if mark.label == old]
        arriving_right = [mark for mark in arriving if mark.right]
        staying = [mark for mark in staying if mark.right or not _alike(arriving_right, mark)]
        return self._with_marks(staying).with_further(arriving)

    def with_complete(self, stretch: TimeRange, is_complete: bool) -> "Marked":
        """Say that a stretch is completely marked, or take that back."""
        if is_complete:
            return Marked.of(self.marks, [*self.complete, stretch])
        earlier = [TimeRange(own.start, min(own.end, stretch.start)) for own in self.complete]
        later = [TimeRange(max(own.start, stretch.end), own.end) for own in self.complete]
        return Marked.of(self.marks, [own for own in earlier + later if own.start < own.end])

    def with_difference(self, before: "Marked", after: "Marked") -> "Marked":
        """Make the change that led from ``before`` to ``after``, and keep whatever else has changed here since."""
        marks = _with_difference(self.marks, before.marks, after.marks)
        complete = _with_difference(self.complete, before.complete, after.complete)
        return Marked.of(marks, complete)

    def _with_marks(self, marks: list[Mark]) -> "Marked":
        if len(marks) > max(_MOST_MARKS, len(self.marks)):
            raise InputError(f"a recording can have {_MOST_MARKS:,} marks")
        return self._replace(marks=tuple(sorted(marks)))


def _displaced(marks: Sequence[Mark], old: Mark | None, new: Mark | None) -> set[Mark]:
    """Find the marks that must go when ``new`` takes the place of ``old``, by the rules of ``Marked.with_changes``."""
    if old is None:
        return set() if new is None else set(_alike(marks, new))
    replaced = _identical(marks, old)
    if new is None:
        return replaced
    already_there = _identical(marks, new)
    if not replaced and new not in already_there:
        raise Conflict("it has been changed elsewhere, perhaps in another tab; look at it again")
    return replaced | already_there


def _identical(marks: Sequence[Mark], mark: Mark) -> set[Mark]:
    """Find the marks that have one's times and label, whether they are called right or wrong."""
    return {other for other in _alike(marks, mark) if other.identity == mark.identity}


def _alike(marks: Sequence[Mark], mark: Mark) -> list[Mark]:
    """Find the marks that mean the same occurrence as one, among some that are in order of time.

    To share half of their union, two must start within the length of either, so only those are looked at.
    """
    reach = abs(mark.end - mark.start) + _ROUNDING
    first = bisect_left(marks, mark.start - reach, key=attrgetter("start"))
    last = bisect_right(marks, mark.start + reach, key=attrgetter("start"))
    return [other for other in marks[first:last] if other.is_same_occurrence(mark)]


def _with_difference(now: tuple, before: tuple, after: tuple) -> set:
    removed = set(before) - set(after)
    added = set(after) - set(before)
    return (set(now) - removed) | added
