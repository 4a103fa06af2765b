"""A labelled stretch of a recording."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from melodyhmm.io.audio import Source
from melodyhmm.results.base import public_names


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording that is one of a classifier's classes, or one of a book's tunes.

    Attributes:
        file: the recording.
        start, end: seconds.
        query: the classifier's file, or ``<classifier>``; or the tune's file.
        label: the class; or the tune's title, or else its file's stem.
        probability: that the class is right, and that the stretch overlaps the true one by half of their union. For a
            tune it is the decoder's posterior, which is not calibrated.
    """

    file: str
    start: float
    end: float
    query: str
    label: str
    probability: float
    _source: Source | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The segment as ``format=json`` gives it."""
        return {name: getattr(self, name) for name in public_names(self)}


class Sketch(NamedTuple):
    """What a page needs of a recording."""

    source: Source
    pitch: NDArray  # MIDI numbers, NaN where there is none
    step: float  # seconds
