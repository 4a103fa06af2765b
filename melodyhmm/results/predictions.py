"""What a classifier returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.results.base import Results, public_names


@dataclass(frozen=True)
class Prediction:
    """A higher score is better. It is ``None`` where a class's model has no path, and so is ``label`` if none has.

    ``match`` says whether the clip belongs to ``label`` at all. A classifier of format version 1 gives ``None``.
    """

    file: str
    label: str | None
    scores: dict[str, float | None]
    match: bool | None = None

    @classmethod
    def best_of(
        cls, file: str, labels: Sequence[str], scores: Iterable[float], match: bool | None = None
    ) -> "Prediction":
        possible = {label: float(score) for label, score in zip(labels, scores, strict=True) if math.isfinite(score)}
        rounded = {label: round(possible[label], 3) if label in possible else None for label in labels}
        return cls(file, max(possible, key=possible.__getitem__, default=None), rounded, match)


class Predictions(Results[Prediction]):
    """One prediction a clip. ``skipped`` has the ``file`` and ``reason`` of each clip that could not be used."""

    _name, _columns = "clips", public_names(Prediction)

    def __init__(self, predictions: Iterable[Prediction] = (), skipped: Iterable[FileError] = ()) -> None:
        super().__init__(predictions, skipped)

    def _rows(self) -> list[dict[str, Any]]:
        return [asdict(prediction) for prediction in self]
