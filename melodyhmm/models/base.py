"""What every search model provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch

from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.results.occurrence import Occurrence, distinct
from melodyhmm.searching.significance import Chance


@dataclass(frozen=True)
class SearchOptions:
    top: int
    device: torch.device
    exact: bool = False
    hours: float = 0.0  # of the whole collection, of which a model is given a share at a time


@dataclass(kw_only=True)
class Model(ABC):
    """The base of search models. A subclass gives ``find``; the rest has defaults.

    ``tracker`` makes the features of audio files. ``chance`` turns scores into ``match``; without it, ``match`` is
    ``finds_only_matches``, for a model that rejects chance by itself. Unless ``as_written``, a search also gives the
    model parts of a long query, and other octaves for notes that were typed without.
    """

    tracker: Analyser
    chance: Chance | None = None
    as_written: bool = True
    finds_only_matches: ClassVar[bool] = False

    @abstractmethod
    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        """For each melody, its best ``shortlist_size`` occurrences in ``parts``. Scores must compare across calls."""

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        """A second pass over those of ``find``'s occurrences that are the best of the whole collection."""
        return rough

    def shortlist_size(self, options: SearchOptions) -> int:
        return options.top

    def distinct(self, places: Iterable[Occurrence], most: int) -> list[Occurrence]:
        """The ``most`` best, with each place only once."""
        return distinct(places, most)

    def check(self, melody: Melody) -> None:  # noqa: B027
        """Raise ``InputError`` for a melody that this model cannot look for."""

    def suited_to(self, midi: bool) -> "Model | None":
        """The model that searches MIDI files, or audio; ``None`` if there is none."""
        return self

    def reported_score(self, score: float, log_chance_per_hour: float) -> float:
        return score


def windows(frames: int, size: int, overlap: int) -> Iterator[tuple[int, int]]:
    """Spans that cover ``0..frames`` so that any ``overlap`` frames lie whole in one of them."""
    size = max(size, 2 * overlap + 1)
    for first in range(0, max(1, frames - overlap), size - overlap):
        yield first, min(first + size, frames)
