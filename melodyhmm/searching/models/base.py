"""Define what every search model provides, and turn a ``Model``'s ``find`` and ``refine`` into stages.

The stages are a *retriever*, which finds rough candidates in the whole collection, an *aligner*, which looks more
closely at the best of them, and *rerankers*, which score those again. A *part* is a recording, or one track of a
written piece.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from melodyhmm.errors import InputError
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.models.occurrence import Occurrence, as_occurrences, as_table
from melodyhmm.searching.significance import Chance
from melodyhmm.searching.stages import Aligner, Batch, Pipeline, Reranker, Retriever, SearchOptions


@dataclass(kw_only=True)
class StagedModel(ABC):
    """A search model, which chooses the stages for each kind of file.

    Attributes:
        tracker: makes the features of audio files.
        chance: the null model, which says how often unrelated music reaches a score. It gives each hit its ``chance``
            and its ``match``.
        as_written: whether to look only for the whole query, in the octaves typed. Otherwise a search also tries
            windows of a long query, and other octaves for notes that were typed without one.
        finds_only_matches: whether the model itself rejects what fits only by chance. Without a null model, this is
            every hit's ``match``.
    """

    tracker: Analyser
    chance: Chance | None = None
    as_written: bool = True
    finds_only_matches: ClassVar[bool] = False

    @abstractmethod
    def pipeline(self, midi: bool) -> Pipeline | None:
        """Return the stages that search MIDI files and scores if ``midi``, or else those that search audio.

        The result is ``None`` if the model cannot search that kind of file.
        """

    def check(self, melody: Melody) -> None:  # noqa: B027
        """Raise ``InputError`` for a melody that this model cannot look for."""

    @property
    def scores_by_rarity(self) -> bool:
        """Whether a hit's score must be its rarity by chance, because raw scores of audio and MIDI do not compare."""
        return False


def require_target(key: str, value: object, kind: type) -> None:
    """Raise ``InputError`` unless the value of a model's ``key`` is null or an instance of ``kind``."""
    if value is not None and not isinstance(value, kind):
        raise InputError(f"model.{key} must be null or have a {kind.__name__} as its _target_, not {value!r}")


def listed_rerankers(extra_reranker: Reranker | Sequence[Reranker] | None) -> tuple[Reranker, ...]:
    """List the rerankers in the value of a model's key ``extra_reranker``, which is null, one reranker or a list.

    Raises:
        InputError: if it is anything else.
    """
    if extra_reranker is None:
        return ()
    if isinstance(extra_reranker, Reranker):
        return (extra_reranker,)
    if isinstance(extra_reranker, Sequence) and all(isinstance(each, Reranker) for each in extra_reranker):
        return tuple(extra_reranker)
    raise InputError(
        f"model.extra_reranker must have a Reranker as its _target_, or be a list of such, not {extra_reranker!r}"
    )


@dataclass(kw_only=True)
class Model(StagedModel):
    """The base of your own search models. A subclass defines ``find``; the rest has defaults.

    Example:
        >>> class Start(melodyhmm.Model):
        ...     def find(self, melodies, parts, options):
        ...         return [[melodyhmm.Occurrence(0, 0.0, melody.seconds, 1.0)] for melody in melodies]
    """

    @abstractmethod
    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        """Find each melody's best ``shortlist_size`` occurrences in ``parts``, and return a list for each melody.

        A search may split the collection and call this once for each share of it, so scores must compare across calls.
        """

    def refine(
        self, melody: Melody, parts: Sequence[Part], rough: list[Occurrence], options: SearchOptions
    ) -> list[Occurrence]:
        """Look more closely at one melody's best occurrences, and return them with better scores or places.

        ``rough`` has those of ``find``'s occurrences that are among the best of the whole collection. Their ``part`` is
        a position in ``parts``. By default they are returned as they are.
        """
        return rough

    def shortlist_size(self, options: SearchOptions) -> int:
        """Return how many of each melody's occurrences in the whole collection go on to ``refine``."""
        return options.top

    def suited_to(self, midi: bool) -> "Model | None":
        """Return the model that searches MIDI files if ``midi``, or else audio, or ``None`` if there is none."""
        return self

    def pipeline(self, midi: bool) -> Pipeline | None:
        """Wrap ``find`` as the retriever and, if a subclass overrides it, ``refine`` as the aligner."""
        model = self.suited_to(midi)
        if model is None:
            return None
        overrides_refine = type(model).refine is not Model.refine
        aligner = _RefineAsAligner(model) if overrides_refine else None
        return Pipeline(_FindAsRetriever(model), aligner, null_model=model.chance)


@dataclass(frozen=True)
class _FindAsRetriever(Retriever):
    """The retriever that calls a model's ``find``."""

    model: Model

    def shortlist_size(self, options: SearchOptions) -> int:
        return self.model.shortlist_size(options)

    def retrieve(self, batch: Batch) -> Candidates:
        found = self.model.find(list(batch.melodies.values()), batch.parts, batch.options)
        tables = [as_table(occurrences, query) for occurrences, query in zip(found, batch.melodies, strict=True)]
        return Candidates.joined(tables)


@dataclass(frozen=True)
class _RefineAsAligner(Aligner):
    """The aligner that calls a model's ``refine``."""

    model: Model
    by_whole_queries = True

    def align(self, batch: Batch, candidates: Candidates) -> Candidates:
        tables = []
        for query, rows in candidates.by_query():
            # A `spare` row is there only because many hits were asked for, and must not count towards `chance`. An
            # occurrence has no such field, so those rows are refined apart, and `where` then sets the column again.
            for spare in rows.spare.unique().tolist():
                rough = as_occurrences(rows[rows.spare == spare])
                refined = self.model.refine(batch.melodies[query], batch.parts, rough, batch.options)
                tables.append(as_table(refined, query).where(spare=spare))
        return Candidates.joined(tables)
