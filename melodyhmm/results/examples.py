"""An example that training got wrong, for the training report."""

from typing import Any, NamedTuple

from melodyhmm.results.findings import Finding


class Mistake(NamedTuple):
    """An example that was taken for another class, or for none, when it was held out."""

    example: Finding
    label: str  # its true class
    predicted: str | None  # the class that it was taken for
    suspect: bool  # whether it fits the other class so much better that its label looks wrong

    def to_dict(self) -> dict[str, Any]:
        """Return the mistake as the report's figures list it."""
        where = {"file": self.example.file, "start": self.example.start, "end": self.example.end}
        return where | {"label": self.label, "predicted": self.predicted, "looks_mislabelled": self.suspect}
