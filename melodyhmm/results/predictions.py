"""The classes that a classifier gives to clips."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.results.base import Results


@dataclass(frozen=True)
class Prediction:
    """A classifier's answer for one clip.

    Attributes:
        file: the clip.
        label: the class with the highest score, or ``None`` if no class has a score.
        scores: each class's score, where higher is better. It is ``None`` if the class's model has no path.
        match: whether the clip belongs to ``label`` at all. A classifier of format version 1 gives ``None``.
    """

    file: str
    label: str | None
    scores: dict[str, float | None]
    match: bool | None = None

    @classmethod
    def best_of(
        cls, file: str, labels: Sequence[str], scores: Iterable[float], match: bool | None = None
    ) -> "Prediction":
        """Choose the label with the highest of the ``scores``, in which minus infinity stands for no path."""
        possible = {label: float(score) for label, score in zip(labels, scores, strict=True) if math.isfinite(score)}
        best = max(possible, key=lambda label: possible[label], default=None)
        rounded = {label: round(possible[label], 3) if label in possible else None for label in labels}
        return cls(file, best, rounded, match)

    def to_dict(self) -> dict[str, Any]:
        """Return the prediction as ``format=json`` writes it."""
        return asdict(self)


class Predictions(Results[Prediction]):
    """One prediction a clip. ``skipped`` has the ``file`` and ``reason`` of each clip that could not be used."""

    _name = "clips"
    _columns = ("file", "label", "scores", "match")

    def __init__(self, predictions: Iterable[Prediction] = (), skipped: Iterable[FileError] = ()) -> None:
        super().__init__(predictions, skipped)
