"""The examples that a training report shows."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from melodyhmm.io.audio import Source


class Example(NamedTuple):
    file: str
    start: float  # seconds
    end: float
    source: Source | None
    pitch: NDArray  # MIDI numbers, NaN where there is none
    step: float  # seconds


class Mistake(NamedTuple):
    example: Example
    label: str
    predicted: str | None
    suspect: bool  # whether it fits the other class so much better that its label looks wrong

    def to_dict(self) -> dict[str, Any]:
        where = {"file": self.example.file, "start": self.example.start, "end": self.example.end}
        return where | {"label": self.label, "predicted": self.predicted, "looks_mislabelled": self.suspect}
