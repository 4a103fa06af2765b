"""What labelling returns."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.io.audio import Source
from melodyhmm.results.hit import skipped_rows


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording that is one of a classifier's classes.

    Attributes:
        file: the recording.
        start, end: seconds.
        query: the classifier's file, or ``<classifier>``.
        label: the class.
        probability: that the class is right, and that the stretch overlaps the true one by half of their union.
    """

    file: str
    start: float
    end: float
    query: str
    label: str
    probability: float


class Sketch(NamedTuple):
    """What a page needs of a recording."""

    source: Source
    pitch: NDArray  # MIDI numbers, NaN where there is none
    step: float  # seconds


class Segments(list[Segment]):
    """In order of file and time, and never overlapping.

    ``skipped`` has the ``file`` and ``reason`` of each unusable file.
    """

    def __init__(self, segments: Iterable[Segment] = (), skipped: Iterable[FileError] = ()) -> None:
        super().__init__(segments)
        self.skipped, self._sketches = list(skipped), dict[str, Sketch]()

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        return {"segments": [asdict(segment) for segment in self], "skipped": skipped_rows(self.skipped)}
