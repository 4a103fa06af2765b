"""Objects that can be given as a query, though they are not notes or sound: a pattern, or a classifier."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from melodyhmm.melody import Melody


class Queryable(ABC):
    """An object that knows which melodies a search for it should look for."""

    @abstractmethod
    def _as_melodies(self) -> list[Melody]:
        """Return the melodies to look for. Call ``melodies_for``: this is private to keep it out of the public API."""


def melodies_for(query: Queryable) -> list[Melody]:
    """Return the melodies that a search for a pattern or a classifier looks for."""
    return query._as_melodies()


@dataclass(frozen=True, kw_only=True)
class ClassMelody(Melody):
    """The notes of one class, with the classifier that judges the places where a search finds them."""

    classifier: Queryable
