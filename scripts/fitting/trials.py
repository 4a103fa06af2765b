"""Trial searches on annotated sets: for the right candidates among wrong ones, and in music that lacks the query."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.collection import Collection
from melodyhmm.errors import InputError
from melodyhmm.evaluation.sets import NEAR_OVERLAP, RIGHT_OVERLAP, Place, overlap, read_search_set
from melodyhmm.io.voices import melody_of
from melodyhmm.melody import Melody, Note
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching import ranking
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.pipeline import retrieve, run_pipeline
from melodyhmm.searching.rerank.evidence import Evidence, gather_evidence
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.rerank.network import log_odds
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.searching.significance import hours_of
from melodyhmm.searching.stages import Batch, SearchOptions
from melodyhmm.store.recordings import Recording

WRONG, NEITHER = -1, -2
_QUERIES_PER_COLLECTION = 10
# Of the searches of MIDI and of audio, those among the query's own kind, whose tunes are more alike.
_OWN_SET_SHARE = {True: 0.5, False: 0.15}
_REAL_MUSIC_SHARE = 0.5  # of the searches of audio
_HARDEST_KEPT = 100  # of a ranking trial's candidates, by the network
_SHORTEST_SECONDS, _SHORTEST_ARCHIVE_SECONDS = 8.0, 600.0
_PHRASE_NOTES = 18  # at most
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
    features: NDArray  # [candidates, features]
    odds: NDArray  # [candidates]: the network's
    answers: NDArray  # [candidates]: which right answer each is, or WRONG or NEITHER
    groups: NDArray  # [candidates]: of each one's recording


@dataclass
class NullTrial:
    """``evidence`` is the features and the log odds, if the candidates still need a reranker's scores."""

    melody: Melody
    group: str
    searched: set[str]  # groups
    hours: float
    candidates: Candidates
    evidence: tuple[NDArray, NDArray] | None = None


def kept(path: Path, make: Callable[[], Iterable[Any]]) -> list[Any]:
    """Trials are made once."""
    if not path.exists():
        path.write_bytes(pickle.dumps(list(make())))
    return pickle.loads(path.read_bytes())


def read_source(folder: Path, group: str, music: Collection) -> Source:
    melodies, truth = list[Melody](), dict[str, list[Place]]()
    for queries in sorted(folder.glob("queries*")):
        annotated = read_search_set(folder, queries.name)
        melodies += [melody for melody in music._reader().melodies_of(queries)[0] if melody.name in annotated.truth]
        truth |= annotated.truth
    return Source(
        folder.name,
        group,
        melodies,
        truth,
        music._workspace.collection(annotated.collections, music._setup.model.tracker).require_usable().recordings,
    )


def real_music(sound: Path, music: Collection) -> list[Recording]:
    """All of ``scripts.fetch_sound``'s that is not held out."""
    return music._workspace.collection([sound / "backing", sound / "other"], music._setup.model.tracker).recordings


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


def examined(
    melodies: Sequence[Melody],
    recordings: Sequence[Recording],
    music: Collection,
    shortlist: int | None = None,
    hours: float | None = None,
) -> Iterator[tuple[Candidates, Evidence]]:
    """Each melody's aligned candidates in audio, and what the reranker reads of them.

    A ``shortlist`` keeps only so many of each channel. ``hours`` stands in for the collection's.
    """
    pipeline, numbered = music._setup.model.pipeline(midi=False), dict(enumerate(recordings))
    assert pipeline and pipeline.aligner
    hours = hours or sum(recording.seconds for recording in recordings) / 3600
    options = SearchOptions(1, CPU, hours=hours)
    rough = retrieve(pipeline, melodies, numbered, options, music._workspace.pool).candidates.to(CPU)
    rough = ranking.shortlist(rough, shortlist, shortlist) if shortlist else rough
    batch = Batch(dict(enumerate(melodies)), open_parts(numbered).parts, options)
    rough = rough.where(part=recording_number(rough.part))
    for number, melody in enumerate(melodies):
        aligned = pipeline.aligner.align(batch, rough[rough.query == number])
        yield aligned, gather_evidence(melody, batch.parts, aligned)


def _weighed(evidence: Evidence) -> tuple[NDArray, NDArray]:
    return evidence.features, log_odds(evidence.strips, evidence.counts)


def _answer(file: str, start: float, end: float, truth: list[Place]) -> int:
    shares = [overlap(file, start, end, place) for place in truth]
    right = [at for at, place in enumerate(truth) if place.required and shares[at] >= RIGHT_OVERLAP]
    return right[0] if right else NEITHER if max(shares) >= NEAR_OVERLAP else WRONG


def _sample_of(source: Source, rng: Generator) -> list[Recording]:
    share = _SECONDS_OF_EACH_SET / sum(recording.seconds for recording in source.recordings)
    return [recording for recording in source.recordings if rng.random() < share]


def ranking_trials(sources: list[Source], real: list[Recording], music: Collection) -> Iterator[RankingTrial]:
    """Each query in its own set, whose wrong candidates are the hardest, and in ``real`` music and other sets."""
    rng, audio = np.random.default_rng(0), [source for source in sources if not source.recordings[0].midi]
    group_of = {recording.name: source.group for source in audio for recording in source.recordings}
    for source in audio:
        plain = [melody for melody in source.melodies if Path(melody.name).parent.name == "queries"]
        melodies = source.melodies + [as_remembered(melody, rng) for melody in plain if not melody.heard]
        others = [recording for other in audio if other.group != source.group for recording in _sample_of(other, rng)]
        collections = [recordings for recordings in (source.recordings, others + real) if recordings]
        searches = [examined(melodies, recordings, music) for recordings in collections]
        for melody, *results in zip(melodies, *searches, strict=True):
            found = [
                (recordings[part].name, start, end)
                for recordings, (table, _) in zip(collections, results, strict=True)
                for part, start, end in zip(table.part.tolist(), table.start.tolist(), table.end.tolist(), strict=True)
            ]
            answers = np.array([_answer(*stretch, source.truth[melody.name]) for stretch in found])
            features, odds = map(np.concatenate, zip(*(_weighed(evidence) for _, evidence in results), strict=True))
            groups = np.array([group_of.get(file, "") for file, _, _ in found])
            hard = np.lexsort((-odds, answers < 0))[:_HARDEST_KEPT]
            yield RankingTrial(source.name, source.group, features[hard], odds[hard], answers[hard], groups[hard])


def _some_of(recordings: list[Recording], rng: Generator, shortest: float = _SHORTEST_SECONDS) -> list[Recording]:
    """From one short file to all."""
    recordings = [recordings[at] for at in rng.permutation(len(recordings))]
    elapsed = np.cumsum([recording.seconds for recording in recordings])
    wanted = np.exp(rng.uniform(*np.log(sorted((shortest, 4 * elapsed[-1])))))
    return recordings[: max(1, int(np.searchsorted(elapsed, wanted)))]


def _among_its_own_kind(source: Source, rng: Generator) -> tuple[list[Recording], list[tuple[str, Melody]]]:
    """The set's queries, or phrases of its MIDI files and scores; and recordings of the set that lack them."""
    queries = [_drawn_query([source], rng) for _ in range(_QUERIES_PER_COLLECTION)]
    played = {place.file for _, melody in queries for place in source.truth[melody.name]}
    # A whole tune may well be in a large book under another name.
    if source.recordings[0].midi and (rng.random() < 0.5 or max(len(q.notes) for _, q in queries) > 2 * _PHRASE_NOTES):
        givers = [source.recordings[at] for at in rng.integers(len(source.recordings), size=len(queries))]
        queries = [(source.group, phrase) for giver in givers if (phrase := _phrase_of(giver, rng))]
        played = {giver.name for giver in givers}
    unplayed = [recording for recording in source.recordings if recording.name not in played]
    return unplayed and _some_of(unplayed, rng), queries


def _phrase_of(recording: Recording, rng: Generator) -> Melody | None:
    notes = max((part.notes for part in recording.parts()), key=lambda voice: voice.pitches.mean())
    first, count = int(rng.integers(len(notes.starts))), int(rng.integers(_PHRASE_NOTES // 3, _PHRASE_NOTES))
    if len(set((notes := notes.pick(slice(first, first + count))).pitches)) < 3:
        return None
    phrase = melody_of(recording.name, notes)
    return as_remembered(phrase, rng) if rng.random() < 0.5 else phrase


def _drawn_search(
    sources: list[Source], real: list[Recording], midi: bool, rng: Generator
) -> tuple[set[str], list[Recording], list[tuple[str, Melody]]]:
    """The groups that are searched, their recordings, and queries that are not in them, each with its group."""
    alike, kind = [source for source in sources if source.recordings[0].midi == midi], rng.random()
    chosen = [alike[at] for at in rng.permutation(len(alike))[: rng.choice((1, 1, 2, 4))]]
    if kind < _OWN_SET_SHARE[midi]:
        return {chosen[0].group}, *_among_its_own_kind(chosen[0], rng)
    if real and not midi and kind > 1 - _REAL_MUSIC_SHARE:
        searched, recordings = set[str](), _some_of(real, rng, _SHORTEST_ARCHIVE_SECONDS)
    else:
        searched = {source.group for source in chosen}
        recordings = _some_of([recording for source in chosen for recording in source.recordings], rng)
    strangers = [source for source in sources if source.group not in searched]
    return (
        searched,
        recordings,
        [_drawn_query(strangers, rng) for _ in range(_QUERIES_PER_COLLECTION * bool(strangers))],
    )


def _drawn_query(sources: list[Source], rng: Generator) -> tuple[str, Melody]:
    source = sources[rng.integers(len(sources))]
    melody = source.melodies[rng.integers(len(source.melodies))]
    melody = _shortened(melody, rng) if rng.random() < 0.25 else melody
    return source.group, as_remembered(melody, rng) if rng.random() < 0.5 and not melody.heard else melody


def _can_look_for(model: StagedModel, melody: Melody) -> bool:
    try:
        model.check(melody)
    except InputError:
        return False
    return True


def null_trials(
    sources: list[Source], real: list[Recording], midi: bool, music: Collection, count: int, sample: int
) -> Iterator[NullTrial]:
    """Searches of audio, or of MIDI, in which every hit is chance.

    Each keeps at least its ``sample`` best candidates.
    """
    rng, options, model = np.random.default_rng(0), SearchOptions(sample, music._workspace.device), music._setup.model
    pipeline = model.pipeline(midi)
    assert pipeline
    for _ in range(count // _QUERIES_PER_COLLECTION):
        searched, recordings, queries = _drawn_search(sources, real, midi, rng)
        if not recordings:
            continue
        queries = [(group, melody) for group, melody in queries if _can_look_for(model, melody)]
        melodies, results = [melody for _, melody in queries], list[tuple[Candidates, tuple[NDArray, NDArray] | None]]()
        if melodies and isinstance(pipeline.reranker, LearnedReranker):
            results += [(table, _weighed(evidence)) for table, evidence in examined(melodies, recordings, music)]
        elif melodies:
            found = run_pipeline(pipeline, melodies, dict(enumerate(recordings)), options, music._workspace.pool)[0]
            results += [(found[found.query == number], None) for number in range(len(melodies))]
        hours = hours_of(sum(recording.seconds for recording in recordings))
        for (group, melody), (table, weighed) in zip(queries, results, strict=True):
            yield NullTrial(melody, group, searched, hours, table.where(notes=table.notes[:, :0]), weighed)
