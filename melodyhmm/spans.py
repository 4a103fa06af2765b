"""The record of a stretch of time in a file, and how much two such stretches overlap."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """A stretch of a recording or of a piece of notes. Hits, segments, occurrences and annotations are all spans.

    Attributes:
        file: the name of the file.
        start, end: seconds from the start of the file.
    """

    file: str
    start: float
    end: float


@dataclass(frozen=True)
class Annotation(Span):
    """A span with a label, as an editor shows it and as an evaluation compares it with the truth.

    Attributes:
        label: the text that is shown, such as the name of a class.
        value: a score or a probability, for the formats that have a place for one.
        group: annotations of one group go on one tier of an editor, as far as they do not overlap.
    """

    label: str
    value: float = 0.0
    group: str | None = None


def shared_seconds(one: Span, other: Span) -> float:
    """Return the time that two spans have in common. It is negative if they lie apart. Their files are not compared."""
    return min(one.end, other.end) - max(one.start, other.start)


def overlap(one: Span, other: Span) -> float:
    """Return the time that two spans have in common, as a share of their union. It is negative if they lie apart."""
    union = max(one.end, other.end) - min(one.start, other.start)
    return shared_seconds(one, other) / union
