"""Tuning the rank-order model's weight, tolerances and penalty by an evolution strategy (section 5 of its paper)."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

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

_WIDEST_TOLERANCES = (3, 12)  # of pitch and of duration
_FEWEST_NOTES = 8
logger = logging.getLogger(__name__)


@dataclass
class TunedRankOrder:
    values: dict[str, float]
    report: Report

    def save(self, path: PathLike) -> None:
        write_stored(path, KIND, Stored(self.values, {}), version=2)


@dataclass(kw_only=True)
class RankOrderTuner(Trainer):
    """Cuts ``excerpts`` tunes of about ``notes`` notes from the files, and makes ``copies`` faulty queries of each."""

    model: RankOrder
    excerpts: int = 50
    copies: int = 4
    notes: int = 25
    level: str = "high"
    listed: int = 20  # n: a song below this rank is not found
    generations: int = 12
    population: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {
            "excerpts": 1,
            "copies": 1,
            "listed": 1,
            "generations": 1,
            "population": 4,
            "seed": 0,
        }.items():
            require_number(f"trainer.{name}", getattr(self, name), least, 2**31, whole=True)
        require_number("trainer.notes", self.notes, _FEWEST_NOTES, 200, whole=True)
        if self.level not in LEVELS:
            raise InputError(f"trainer.level: there is no level {self.level!r}{suggestion(str(self.level), LEVELS)}")

    def train(self, examples: Path, workspace: Workspace) -> TunedRankOrder:
        with warnings.catch_warnings(action="ignore"):
            import cma  # slow to import, and it warns about plotting

        recordings = workspace.collection(examples, self.model.tracker).require_usable().recordings
        parts = [part for recording in recordings for part in recording.parts()]
        rng = np.random.default_rng(self.seed)
        if not (queries := self._queries(parts, rng)):
            raise FileError(examples, f"no file has a voice of {_FEWEST_NOTES} notes or more to make queries from")
        fitness_of = _Fitness(queries, Database(parts, self.model.frontend), self.listed)
        best, history = self.model, [fitness_of(self.model)]
        start = [
            best.pitch_weight,
            best.pitch_tolerance / _WIDEST_TOLERANCES[0],
            best.duration_tolerance / _WIDEST_TOLERANCES[1],
            best.distance_penalty,
        ]
        options = {
            "bounds": [0, 1],
            "popsize": self.population,
            "verbose": -9,
            "seed": np.nan,
            "randn": lambda *shape: rng.standard_normal(shape),
        }
        strategy = cma.CMAEvolutionStrategy(np.clip(start, 0.01, 0.99), 0.3, options)
        for generation in range(1, self.generations + 1):
            points = strategy.ask()
            models = [self._model_at(point) for point in points]
            fitness = [fitness_of(model) for model in models]
            strategy.tell(points, [-value for value in fitness])
            best = models[int(np.argmax(fitness))] if max(fitness) > history[-1] else best
            history.append(max(history[-1], *fitness))
            logger.info("generation %d: fitness %.3f", generation, history[-1])
        values = {name: getattr(best, name) for name in TUNED}
        text = f"Fitness on {len(queries)} faulty queries: {history[0]:.3f} at the start, {history[-1]:.3f} with\n"
        text += " ".join(f"model.{name}={value}" for name, value in values.items()) + "\n"
        return TunedRankOrder(
            values, Report(text, {"fitness": round(history[-1], 3), **values}, {"best": history}, "mean 1 / √rank")
        )

    def _model_at(self, point: Sequence[float]) -> RankOrder:
        pitch, duration = (round(share * widest) for share, widest in zip(point[1:3], _WIDEST_TOLERANCES, strict=True))
        return replace(
            self.model,
            weights=None,
            pitch_weight=round(float(point[0]), 3),
            pitch_tolerance=pitch,
            duration_tolerance=duration,
            distance_penalty=round(float(point[3]), 1),
        )

    def _queries(self, parts: list[Part], rng: Generator) -> list[tuple[Melody, int]]:
        """Faulty excerpts, each with the part that it came from."""
        usable, queries = [at for at, part in enumerate(parts) if len(part.notes.starts) >= _FEWEST_NOTES], []
        for at in rng.choice(usable, self.excerpts, replace=len(usable) < self.excerpts).tolist() if usable else ():
            voice = parts[at].notes
            first = int(rng.integers(max(1, len(voice.starts) - self.notes + 1)))
            try:
                excerpt = melody_of("excerpt", voice.pick(slice(first, first + self.notes)))
            except InputError:  # a rest of minutes lies inside it
                continue
            queries += [(with_errors(excerpt, LEVELS[self.level], rng), at) for _ in range(self.copies)]
        return queries


def _best_first(found: Occurrence) -> tuple[float, int, float]:
    return -found.score, found.part, found.end


class _Fitness:
    """Equations 13 and 14. Each search is run once for each value of the settings that it depends on."""

    def __init__(self, queries: list[tuple[Melody, int]], database: Database, listed: int) -> None:
        self.queries, self.database, self.listed = queries, database, listed
        self._candidates: dict[tuple, list[list[Occurrence]]] = {}
        self._rhythms: dict[tuple, list[list[float]]] = {}

    def __call__(self, model: RankOrder) -> float:
        fuzzy, songs = (model.pitch_tolerance, model.distance_penalty), self.database.songs.tolist()
        if fuzzy not in self._candidates:
            self._candidates[fuzzy] = [
                model.by_pitch(query, self.database, model.candidates) for query, _ in self.queries
            ]
        candidates = self._candidates[fuzzy]
        if (precise := (*fuzzy, model.duration_tolerance)) not in self._rhythms:
            self._rhythms[precise] = [
                self._by_rhythm(model, query, found) for (query, _), found in zip(self.queries, candidates, strict=True)
            ]
        total = 0.0
        for (_, source), listed, rhythms in zip(self.queries, candidates, self._rhythms[precise], strict=True):
            found = (songs[place.part] for place in sorted(model.weighted(listed, rhythms), key=_best_first))
            ranked = list(dict.fromkeys(found))[: self.listed]
            total += (ranked.index(songs[source]) + 1) ** -0.5 if songs[source] in ranked else 0
        return total / len(self.queries)

    def _by_rhythm(self, model: RankOrder, query: Melody, places: list[Occurrence]) -> list[float]:
        if not model.whole_songs:
            return model.by_rhythm(query, places)
        return model.by_songs_rhythm(query, self.database)[self.database.songs[[p.part for p in places]]].tolist()
