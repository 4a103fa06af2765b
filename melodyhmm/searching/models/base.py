"""What every search model provides, and the adapter through which a ``Model`` with ``find`` becomes stages."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.models.occurrence import Occurrence, as_occurrences, as_table
from melodyhmm.searching.significance import Chance
from melodyhmm.searching.stages import Aligner, Batch, Pipeline, Retriever, SearchOptions


@dataclass(kw_only=True)
class StagedModel(ABC):
    """A choice of stages.

    ``tracker`` makes the features of audio files. ``chance`` turns scores into ``match``; without it, ``match`` is
    ``finds_only_matches``, for a model that rejects chance by itself. Unless ``as_written``, a search also gives the
    model parts of a long query, and other octaves for notes that were typed without.
    """

    tracker: Analyser
    chance: Chance | None = None
    as_written: bool = True
    finds_only_matches: ClassVar[bool] = False

    @abstractmethod
    def pipeline(self, midi: bool) -> Pipeline | None:
        """The stages that search MIDI files and scores, or audio; ``None`` if it cannot."""

    def check(self, melody: Melody) -> None:  # noqa: B027
        """Raise ``InputError`` for a melody that this model cannot look for."""

    @property
    def scores_by_rarity(self) -> bool:
        """Whether its two pipelines score on different scales, so that a hit's score must be how rare it is."""
        return False


@dataclass(kw_only=True)
class Model(StagedModel):
    """The base of your own search models. A subclass gives ``find``; the rest has defaults.

    Example:
        >>> class Start(melodyhmm.Model):
        ...     def find(self, melodies, parts, options):
        ...         return [[melodyhmm.Occurrence(0, 0.0, melody.seconds, 1.0)] for melody in melodies]
    """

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

    def suited_to(self, midi: bool) -> "Model | None":
        """The model that searches MIDI files, or audio; ``None`` if there is none."""
        return self

    def pipeline(self, midi: bool) -> Pipeline | None:
        if (model := self.suited_to(midi)) is None:
            return None
        refines = type(model).refine is not Model.refine
        return Pipeline(_Find(model), _Refine(model) if refines else None, null_model=model.chance)


@dataclass(frozen=True)
class _Find(Retriever):
    model: Model

    def shortlist_size(self, options: SearchOptions) -> int:
        return self.model.shortlist_size(options)

    def retrieve(self, batch: Batch) -> Candidates:
        found = self.model.find(list(batch.melodies.values()), batch.parts, batch.options)
        return Candidates.joined([as_table(*pair) for pair in zip(found, batch.melodies, strict=True)])


@dataclass(frozen=True)
class _Refine(Aligner):
    model: Model
    by_whole_queries = True

    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        tables = []
        for query, rows in candidates.by_query():
            for spare in rows.spare.unique().tolist():
                rough = as_occurrences(rows[rows.spare == spare])
                refined = self.model.refine(batch.melodies[query], batch.parts, rough, batch.options)
                tables.append(as_table(refined, query).where(spare=spare))
        return Candidates.joined(tables)
