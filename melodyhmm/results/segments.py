"""A labelled stretch of a recording."""

from dataclasses import dataclass
from typing import Any

from melodyhmm.results.findings import Finding

SEGMENT_COLUMNS = ("file", "start", "end", "query", "label", "probability")


@dataclass(frozen=True)
class Segment(Finding):
    """A stretch of a recording that is one of a classifier's classes, or one of the tunes that were given.

    Attributes:
        file: the recording.
        start, end: seconds.
        query: the classifier's file, or ``<classifier>``; or the tune's file.
        label: the class; or the tune's title, or else its file's stem.
        probability: the probability that the class is right, and that the stretch overlaps the true one by half of
            their union. For a tune it is the decoder's posterior, which is not calibrated.
    """

    query: str
    label: str
    probability: float

    def to_dict(self) -> dict[str, Any]:
        """Return the segment as ``format=json`` writes it."""
        return {name: getattr(self, name) for name in SEGMENT_COLUMNS}
