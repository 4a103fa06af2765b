"""Tune the rank-order model's weight, tolerances and penalty by an evolution strategy.

This is section 5 of Nokia report NRC-TR-2007-013. The model's *fuzzy* search finds *places* by their pitches, and its
*precise* search scores their durations. A *part* is a recording or one track of a piece, and a *song* is all the parts
of one piece.
"""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from melodyhmm.errors import FileError, InputError, require_number, suggestion
from melodyhmm.features.parts import Part
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, write_stored
from melodyhmm.io.voices import melody_of
from melodyhmm.melody import Melody
from melodyhmm.searching.models.occurrence import Occurrence
from melodyhmm.searching.models.rank_order import KIND, TUNED, Database, RankOrder
from melodyhmm.searching.training.query_errors import LEVELS, with_errors
from melodyhmm.store.workspace import Workspace
from melodyhmm.trainers import Report, Trainer

# The strategy searches a unit cube, in which each tolerance is a share of these numbers of steps.
_WIDEST_PITCH_TOLERANCE = 3
_WIDEST_DURATION_TOLERANCE = 12
# The spread of the first generation in that cube.
_FIRST_SPREAD = 0.3
# No excerpt is cut from a voice with fewer notes.
_FEWEST_NOTES = 8
logger = logging.getLogger(__name__)


class _FaultyQuery(NamedTuple):
    melody: Melody
    source: int  # the position of the part from which it was cut


@dataclass
class TunedRankOrder:
    """The result of tuning: a value for each of the model's ``TUNED`` fields."""

    values: dict[str, float]
    report: Report

    def save(self, path: PathLike) -> None:
        """Write the file that ``model.weights`` takes."""
        write_stored(path, KIND, Stored(self.values, {}), version=2)


@dataclass(kw_only=True)
class RankOrderTuner(Trainer):
    """The trainer that makes faulty queries from the files, and looks for the settings that find their songs best.

    Args:
        model: the settings from which it starts.
        excerpts: how many tunes are cut from the files.
        copies: how many faulty queries are made of each.
        notes: the length of an excerpt, unless its voice is shorter.
        level: how faulty the queries are: ``low``, ``medium`` or ``high``.
        listed: the report's n. A song below this rank counts as not found.
        generations: how many rounds the evolution strategy runs.
        population: how many settings it tries in each.
        seed: fixes every random choice.
    """

    model: RankOrder
    excerpts: int = 50
    copies: int = 4
    notes: int = 25
    level: str = "high"
    listed: int = 20
    generations: int = 12
    population: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        least_values = {"excerpts": 1, "copies": 1, "listed": 1, "generations": 1, "population": 4, "seed": 0}
        for name, least in least_values.items():
            require_number(f"trainer.{name}", getattr(self, name), least, 2**31, whole=True)
        require_number("trainer.notes", self.notes, _FEWEST_NOTES, 200, whole=True)
        if self.level not in LEVELS:
            raise InputError(f"trainer.level: there is no level {self.level!r}{suggestion(str(self.level), LEVELS)}")

    def train(self, examples: Path, workspace: Workspace) -> TunedRankOrder:
        """Tune the model on queries that are made from the files in ``examples``, and searched for in those files."""
        collection = workspace.collection(examples, self.model.tracker).require_usable()
        parts: list[Part] = []
        for recording in collection.recordings:
            parts += recording.parts()
        rng = np.random.default_rng(self.seed)
        queries = self._faulty_queries(parts, rng)
        if not queries:
            raise FileError(examples, f"no file has a voice of {_FEWEST_NOTES} notes or more to make queries from")

        fitness = _Fitness(queries, Database(parts, self.model.frontend), self.listed)
        best, history = self._evolve(fitness, rng)
        values = {name: getattr(best, name) for name in TUNED}
        return TunedRankOrder(values, _report(values, history, len(queries)))

    def _faulty_queries(self, parts: list[Part], rng: Generator) -> list[_FaultyQuery]:
        """Cut excerpts from random places in the parts, and make faulty copies of each."""
        usable = [number for number, part in enumerate(parts) if len(part.notes.starts) >= _FEWEST_NOTES]
        if not usable:
            return []
        sources = rng.choice(usable, self.excerpts, replace=len(usable) < self.excerpts)
        queries = []
        for source in sources.tolist():
            voice = parts[source].notes
            possible_starts = max(1, len(voice.starts) - self.notes + 1)
            first = int(rng.integers(possible_starts))
            try:
                excerpt = melody_of("excerpt", voice.pick(slice(first, first + self.notes)))
            except InputError:  # a rest of minutes lies inside it
                continue
            for _ in range(self.copies):
                queries.append(_FaultyQuery(with_errors(excerpt, LEVELS[self.level], rng), source))
        return queries

    def _evolve(self, fitness: "_Fitness", rng: Generator) -> tuple[RankOrder, list[float]]:
        """Search for the settings with the highest fitness, starting from those of ``model``.

        Returns:
            The fittest model, and the best fitness so far at the start and after each generation.
        """
        strategy = _evolution_strategy(_point_of(self.model), self.population, rng)
        best = self.model
        history = [fitness(best)]
        for generation in range(1, self.generations + 1):
            points = strategy.ask()
            models = [_model_at(point, self.model) for point in points]
            values = [fitness(model) for model in models]
            strategy.tell(points, [-value for value in values])
            if max(values) > history[-1]:
                best = models[int(np.argmax(values))]
            history.append(max(history[-1], *values))
            logger.info("generation %d: fitness %.3f", generation, history[-1])
        return best, history


def _evolution_strategy(start: list[float], population: int, rng: Generator) -> Any:
    """Make a CMA-ES that minimises over the unit cube from ``start``, and draws from ``rng`` alone."""
    with warnings.catch_warnings(action="ignore"):
        import cma  # slow to import, and it warns about plotting

    options = {
        "bounds": [0, 1],
        "popsize": population,
        "verbose": -9,
        "seed": np.nan,  # or else it would seed numpy's global generator
        "randn": lambda *shape: rng.standard_normal(shape),
    }
    return cma.CMAEvolutionStrategy(np.clip(start, 0.01, 0.99), _FIRST_SPREAD, options)


def _point_of(model: RankOrder) -> list[float]:
    """Scale a model's four tuned values to a point of the unit cube, in the order of ``TUNED``."""
    return [
        model.pitch_weight,
        model.pitch_tolerance / _WIDEST_PITCH_TOLERANCE,
        model.duration_tolerance / _WIDEST_DURATION_TOLERANCE,
        model.distance_penalty,
    ]


def _model_at(point: Sequence[float], model: RankOrder) -> RankOrder:
    """Return a copy of ``model`` with the tuned values that a point of the unit cube stands for.

    The values are rounded, so that nearby points can share the searches that ``_Fitness`` caches.
    """
    pitch_weight, pitch_share, duration_share, distance_penalty = map(float, point)
    return replace(
        model,
        weights=None,
        pitch_weight=round(pitch_weight, 3),
        pitch_tolerance=round(pitch_share * _WIDEST_PITCH_TOLERANCE),
        duration_tolerance=round(duration_share * _WIDEST_DURATION_TOLERANCE),
        distance_penalty=round(distance_penalty, 1),
    )


def _report(values: dict[str, float], history: list[float], query_count: int) -> Report:
    """Report the fitness before and after tuning, and the tuned values as keys that can be pasted into a command."""
    keys = " ".join(f"model.{name}={value}" for name, value in values.items())
    text = f"Fitness on {query_count} faulty queries: {history[0]:.3f} at the start, {history[-1]:.3f} with\n{keys}\n"
    figures = {"fitness": round(history[-1], 3), **values}
    return Report(text, figures, {"best": history}, "mean 1 / √rank")


def _best_first(found: Occurrence) -> tuple[float, int, float]:
    """Return the key that sorts occurrences as a search does: by falling score, then by part, then by end."""
    return -found.score, found.part, found.end


class _Fitness:
    """The fitness of equations 13 and 14: the mean over the queries of one over the root of the right song's rank.

    Each search is run only once for each value of the settings that it depends on.
    """

    def __init__(self, queries: list[_FaultyQuery], database: Database, listed: int) -> None:
        self._queries = queries
        self._database = database
        self._listed = listed
        self._song_of_part = database.song_of_part.tolist()
        self._fuzzy_searches: dict[tuple, list[list[Occurrence]]] = {}
        self._precise_searches: dict[tuple, list[list[float]]] = {}

    def __call__(self, model: RankOrder) -> float:
        total = 0.0
        for query, places, rhythms in zip(self._queries, self._places(model), self._rhythms(model), strict=True):
            listed = self._listed_songs(model.weighted(places, rhythms))
            right_song = self._song_of_part[query.source]
            if right_song in listed:
                rank = listed.index(right_song) + 1
                total += rank**-0.5
        return total / len(self._queries)

    def _listed_songs(self, places: list[Occurrence]) -> list[int]:
        """Return the songs that a search would list, each once, the best first."""
        songs = [self._song_of_part[place.part] for place in sorted(places, key=_best_first)]
        return list(dict.fromkeys(songs))[: self._listed]

    def _places(self, model: RankOrder) -> list[list[Occurrence]]:
        """Return the places that the fuzzy search finds for each query, from the cache if possible."""
        settings = (model.pitch_tolerance, model.distance_penalty)
        if settings not in self._fuzzy_searches:
            found = [model.by_pitch(query.melody, self._database, model.candidates) for query in self._queries]
            self._fuzzy_searches[settings] = found
        return self._fuzzy_searches[settings]

    def _rhythms(self, model: RankOrder) -> list[list[float]]:
        """Return the precise search's similarity for each of ``_places``, from the cache if possible."""
        settings = (model.pitch_tolerance, model.distance_penalty, model.duration_tolerance)
        if settings not in self._precise_searches:
            pairs = zip(self._queries, self._places(model), strict=True)
            self._precise_searches[settings] = [self._by_rhythm(model, query.melody, places) for query, places in pairs]
        return self._precise_searches[settings]

    def _by_rhythm(self, model: RankOrder, melody: Melody, places: list[Occurrence]) -> list[float]:
        """Score one query's places by their durations or, with ``whole_songs``, by the best window of their songs."""
        if not model.whole_songs:
            return model.by_rhythm(melody, places)
        songs = [self._song_of_part[place.part] for place in places]
        return model.by_songs_rhythm(melody, self._database)[songs].tolist()
