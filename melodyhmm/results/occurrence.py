"""What a model finds, before it is ranked against other files."""

from collections.abc import Iterable
from dataclasses import dataclass

from numpy.typing import NDArray

MOST_OVERLAP = 0.4  # of the shorter of two occurrences; beyond it they are one place


@dataclass(slots=True, eq=False)
class Occurrence:
    """A place in ``parts[part]``, in seconds that may overhang its ends.

    One from a model's first pass may have only a rough score and end.
    """

    part: int
    start: float
    end: float
    score: float
    transposition: float | None = None
    tempo: float | None = None
    notes: NDArray | None = None  # rows of start, end and pitch

    def moved_to(self, part: int) -> "Occurrence":
        return Occurrence(part, self.start, self.end, self.score, self.transposition, self.tempo, self.notes)

    def rescored(self, score: float) -> "Occurrence":
        return Occurrence(self.part, self.start, self.end, score, self.transposition, self.tempo, self.notes)

    def overlaps(self, other: "Occurrence") -> bool:
        shared = min(self.end, other.end) - max(self.start, other.start)
        return shared > MOST_OVERLAP * min(self.end - self.start, other.end - other.start)


def best_first(occurrences: Iterable[Occurrence]) -> list[Occurrence]:
    """Ties are broken by place, so that the order does not depend on how the work was shared out."""
    return sorted(occurrences, key=lambda found: (-found.score, found.part, found.end))


def distinct(occurrences: Iterable[Occurrence], most: int) -> list[Occurrence]:
    """The ``most`` best, leaving out any that overlaps a better one in the same part."""
    kept: list[Occurrence] = []
    by_part: dict[int, list[Occurrence]] = {}
    for found in best_first(occurrences):
        rivals = by_part.setdefault(found.part, [])
        if len(kept) < most and not any(found.overlaps(rival) for rival in rivals):
            rivals.append(found)
            kept.append(found)
    return kept
