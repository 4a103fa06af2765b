"""What a model finds, before it is ranked against other files."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from numpy.typing import NDArray

from melodyhmm.features.salience import LEAD

MOST_OVERLAP = 0.4  # of the shorter of two occurrences; beyond it they are one place
_MOST_OVERLAP_OF_EQUALS = 0.65  # a tune whose end is like its start can be played again before it is over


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
    channel: str = LEAD  # of the salience, in which it was found
    covers: tuple[float, float] | None = None  # the melody's own seconds, from its first note, if not all was found

    def moved_to(self, part: int) -> "Occurrence":
        return Occurrence(
            part,
            self.start,
            self.end,
            self.score,
            self.transposition,
            self.tempo,
            self.notes,
            self.channel,
            self.covers,
        )

    def rescored(self, score: float) -> "Occurrence":
        return Occurrence(
            self.part,
            self.start,
            self.end,
            score,
            self.transposition,
            self.tempo,
            self.notes,
            self.channel,
            self.covers,
        )

    def overlaps(self, other: "Occurrence", share: float = MOST_OVERLAP) -> bool:
        shared = min(self.end, other.end) - max(self.start, other.start)
        return shared > share * min(self.end - self.start, other.end - other.start)


def best_first(occurrences: Iterable[Occurrence]) -> list[Occurrence]:
    """Ties are broken by place, so that the order does not depend on how the work was shared out."""
    return sorted(occurrences, key=lambda found: (-found.score, found.part, found.end, found.channel))


def best_of_each_channel(occurrences: Iterable[Occurrence], most: int) -> tuple[list[Occurrence], list[Occurrence]]:
    """The ``most`` best of each channel, and the rest. The rough scores of two channels do not compare."""
    best, rest, counts = list[Occurrence](), list[Occurrence](), Counter[str]()
    for found in best_first(occurrences):
        counts[found.channel] += 1
        (best if counts[found.channel] <= most else rest).append(found)
    return best, rest


def distinct(occurrences: Iterable[Occurrence], most: int, near_tie: float = 0.0) -> list[Occurrence]:
    """The ``most`` best, leaving out any that overlaps a better one in the same part.

    One that lacks less than the share ``near_tie`` of the better one's score may overlap it more.
    """
    kept: list[Occurrence] = []
    by_part: dict[int, list[Occurrence]] = {}
    for found in best_first(occurrences):
        if len(kept) == most:
            break
        rivals = by_part.setdefault(found.part, [])
        for rival in rivals:
            equal = rival.score - found.score < near_tie * rival.score
            if found.overlaps(rival, _MOST_OVERLAP_OF_EQUALS if equal else MOST_OVERLAP):
                break
        else:
            rivals.append(found)
            kept.append(found)
    return kept
