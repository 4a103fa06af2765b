"""Trial searches on annotated sets: for the right places among wrong ones, and in music that lacks the query."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.evaluation.sets import NEAR_OVERLAP, RIGHT_OVERLAP, Place, overlap, read_search_set
from melodyhmm.jobs import Searcher
from melodyhmm.melody import Melody, Note
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.models.tempo import TempoModel
from melodyhmm.results.occurrence import Occurrence
from melodyhmm.searching.passes import find_places, scan_collection
from melodyhmm.searching.ranking import hours_of
from melodyhmm.searching.sharing import part_number, recording_number
from melodyhmm.store.recordings import Recording

WRONG, NEITHER = -1, -2
_QUERIES_PER_COLLECTION = 10
# Of the searches of MIDI, those in the query's own set without its answers: tunes of one kind are more alike.
_OWN_SET_SHARE = 0.4
_SHORTEST_SECONDS = 8.0
_SECONDS_OF_EACH_SET = 600  # among the unrelated music of a ranking trial


@dataclass
class Source:
    """A set. Sets of one ``group`` share tunes or recordings, so they are left out together."""

    name: str
    group: str
    melodies: list[Melody]
    truth: dict[str, list[Place]]
    recordings: list[Recording]


@dataclass
class RankingTrial:
    set: str
    group: str
    features: NDArray  # [places, features]
    answers: NDArray  # [places]: which right answer each is, or WRONG or NEITHER
    groups: NDArray  # [places]: of each one's recording


@dataclass
class NullTrial:
    """``features`` is there if the places still need a reranker's scores."""

    melody: Melody
    group: str
    searched: set[str]  # groups
    hours: float
    places: list[Occurrence]
    features: NDArray | None = None


def read_source(folder: Path, group: str, searcher: Searcher) -> Source:
    melodies, truth = list[Melody](), dict[str, list[Place]]()
    for queries in sorted(folder.glob("queries*")):
        annotated = read_search_set(folder, queries.name)
        melodies += [melody for melody in searcher.queries.melodies_of(queries)[0] if melody.name in annotated.truth]
        truth |= annotated.truth
    return Source(folder.name, group, melodies, truth, searcher.open_collection(annotated.collections).recordings)


def as_remembered(melody: Melody, rng: Generator) -> Melody:
    """A written query as people also give it: with no tempo, with no rhythm, or sung."""
    kind = rng.choice(("no tempo", "no rhythm", "sung"))
    if kind == "no tempo":
        return replace(melody, has_tempo=False)
    if kind == "no rhythm":
        notes = tuple(replace(note, seconds=0.5) for note in melody.notes if note.pitches)
        return replace(melody, notes=notes, has_tempo=False, has_rhythm=False)
    pace, error, sung = 2 ** rng.normal(0, 0.3), rng.uniform(0.15, 0.5), []
    for note in melody.legato(merge_repeated=True).notes:
        seconds = min(10.0, note.seconds * pace * 2 ** rng.normal(0, 0.15))
        sung.append(Note((note.pitches[0] + rng.normal(0, error),), seconds))
    return Melody(melody.name, tuple(sung), heard=True)


def _shortened(melody: Melody, rng: Generator) -> Melody:
    notes = melody.notes[: int(rng.integers(4, 13))]
    enough = len({note.pitches for note in notes if note.pitches}) > 1
    return replace(melody, notes=notes) if enough else melody


def _examined(
    melodies: list[Melody], recordings: Sequence[Recording], model: TempoModel, searcher: Searcher
) -> Iterator[tuple[list[Occurrence], NDArray]]:
    options = SearchOptions(1, searcher.workspace.device)
    rough = scan_collection(melodies, dict(enumerate(recordings)), model, options, searcher.workspace.pool).places
    parts: Any = {part_number(number, 0): recording.parts()[0] for number, recording in enumerate(recordings)}
    for number, melody in enumerate(melodies):
        yield model.examine(melody, parts, rough[number], options)


def _answer(file: str, found: Occurrence, truth: list[Place]) -> int:
    shares = [overlap(file, found.start, found.end, place) for place in truth]
    right = [at for at, place in enumerate(truth) if place.required and shares[at] >= RIGHT_OVERLAP]
    return right[0] if right else NEITHER if max(shares) >= NEAR_OVERLAP else WRONG


def _some_of(source: Source, rng: Generator) -> list[Recording]:
    share = _SECONDS_OF_EACH_SET / sum(recording.seconds for recording in source.recordings)
    return [recording for recording in source.recordings if rng.random() < share]


def ranking_trials(sources: list[Source], model: TempoModel, searcher: Searcher) -> Iterator[RankingTrial]:
    """Each query in its own set, whose wrong places are the hardest, and in some of each unrelated one."""
    rng, audio = np.random.default_rng(0), [source for source in sources if not source.recordings[0].midi]
    group_of = {recording.name: source.group for source in audio for recording in source.recordings}
    for source in audio:
        plain = [melody for melody in source.melodies if Path(melody.name).parent.name == "queries"]
        melodies = source.melodies + [as_remembered(melody, rng) for melody in plain if not melody.heard]
        others = [recording for other in audio if other.group != source.group for recording in _some_of(other, rng)]
        collections = [recordings for recordings in (source.recordings, others) if recordings]
        searches = [_examined(melodies, recordings, model, searcher) for recordings in collections]
        for melody, *results in zip(melodies, *searches, strict=True):
            found = [
                (recordings[recording_number(place)].name, place)
                for recordings, (places, _) in zip(collections, results, strict=True)
                for place in places
            ]
            answers = np.array([_answer(file, place, source.truth[melody.name]) for file, place in found])
            features, groups = (
                np.concatenate([own for _, own in results]),
                np.array([group_of[file] for file, _ in found]),
            )
            yield RankingTrial(source.name, source.group, features, answers, groups)


def _some_music(sources: list[Source], rng: Generator) -> tuple[set[str], list[Recording]]:
    """From one short file to several whole sets."""
    chosen = [sources[at] for at in rng.permutation(len(sources))[: rng.choice((1, 1, 2, 4))]]
    recordings = [recording for source in chosen for recording in source.recordings]
    recordings = [recordings[at] for at in rng.permutation(len(recordings))]
    elapsed = np.cumsum([recording.seconds for recording in recordings])
    wanted = np.exp(rng.uniform(np.log(_SHORTEST_SECONDS), np.log(4 * elapsed[-1])))
    return {source.group for source in chosen}, recordings[: max(1, np.searchsorted(elapsed, wanted))]


def _some_query(sources: list[Source], rng: Generator) -> tuple[str, Melody]:
    source = sources[rng.integers(len(sources))]
    melody = source.melodies[rng.integers(len(source.melodies))]
    melody = _shortened(melody, rng) if rng.random() < 0.25 else melody
    return source.group, as_remembered(melody, rng) if rng.random() < 0.5 and not melody.heard else melody


def _can_look_for(model: Model, melody: Melody) -> bool:
    try:
        model.check(melody)
    except InputError:
        return False
    return True


def null_trials(
    sources: list[Source], model: Model, midi: bool, searcher: Searcher, count: int, sample: int
) -> Iterator[NullTrial]:
    """Searches of audio, or of MIDI, in which every hit is chance. Each keeps at least its ``sample`` best places."""
    rng, options = np.random.default_rng(0), SearchOptions(sample, searcher.workspace.device)
    for _ in range(count // _QUERIES_PER_COLLECTION):
        searched, recordings = _some_music([source for source in sources if source.recordings[0].midi == midi], rng)
        strangers = [source for source in sources if source.group not in searched]
        if midi and rng.random() < _OWN_SET_SHARE:
            strangers = [source for source in sources if source.group in searched]
            played = {place.file for source in strangers for places in source.truth.values() for place in places}
            recordings = [recording for recording in recordings if recording.name not in played]
        if not (strangers and recordings):
            continue
        queries = [_some_query(strangers, rng) for _ in range(_QUERIES_PER_COLLECTION)]
        queries = [(group, melody) for group, melody in queries if _can_look_for(model, melody)]
        melodies, results = [melody for _, melody in queries], list[tuple[list[Occurrence], NDArray | None]]()
        if isinstance(model, TempoModel) and model.judge:
            results += _examined(melodies, recordings, model, searcher)
        elif melodies:
            found = find_places(melodies, dict(enumerate(recordings)), model, options, searcher.workspace.pool).places
            results += [(found[number], None) for number in range(len(melodies))]
        hours = hours_of(sum(recording.seconds for recording in recordings))
        for (group, melody), (places, features) in zip(queries, results, strict=True):
            yield NullTrial(melody, group, searched, hours, [replace(place, notes=None) for place in places], features)
