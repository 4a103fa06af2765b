"""What a classifier returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.results.hit import skipped_rows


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


class Predictions(list[Prediction]):
    """One prediction a clip. ``skipped`` has the ``file`` and ``reason`` of each clip that could not be used."""

    def __init__(self, predictions: Iterable[Prediction] = (), skipped: Iterable[FileError] = ()) -> None:
        super().__init__(predictions)
        self.skipped = list(skipped)

    def to_dict(self) -> dict[str, Any]:
        """The result as ``format=json`` gives it."""
        return {"clips": [asdict(prediction) for prediction in self], "skipped": skipped_rows(self.skipped)}
