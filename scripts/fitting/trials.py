"""Trial searches on annotated sets: for the right candidates among wrong ones, and in music that lacks the query."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.collection import Collection
from melodyhmm.errors import InputError
from melodyhmm.evaluation.sets import NEAR_OVERLAP, RIGHT_OVERLAP, Place, overlap, read_search_set
from melodyhmm.melody import Melody, Note
from melodyhmm.models.base import StagedModel
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.pipeline import retrieve, run_pipeline
from melodyhmm.searching.rerank.features import gather_features
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.searching.significance import hours_of
from melodyhmm.searching.stages import Batch, SearchOptions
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
    features: NDArray  # [candidates, features]
    answers: NDArray  # [candidates]: which right answer each is, or WRONG or NEITHER
    groups: NDArray  # [candidates]: of each one's recording


@dataclass
class NullTrial:
    """``features`` is there if the candidates still need a reranker's scores."""

    melody: Melody
    group: str
    searched: set[str]  # groups
    hours: float
    candidates: Candidates
    features: NDArray | None = None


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
    melodies: list[Melody], recordings: Sequence[Recording], music: Collection
) -> Iterator[tuple[Candidates, NDArray]]:
    """Each melody's aligned candidates in audio, and what the reranker reads of them."""
    pipeline, options = music._setup.model.pipeline(midi=False), SearchOptions(1, music._workspace.device)
    assert pipeline and pipeline.aligner
    rough = retrieve(pipeline, melodies, dict(enumerate(recordings)), options, music._workspace.pool).candidates
    batch = Batch(dict(enumerate(melodies)), open_parts(dict(enumerate(recordings))).parts, options)
    rough = rough.where(part=recording_number(rough.part))
    for number, melody in enumerate(melodies):
        aligned = pipeline.aligner.align(batch, rough[rough.query == number])
        yield aligned, gather_features(melody, batch.parts, aligned)


def _answer(file: str, start: float, end: float, truth: list[Place]) -> int:
    shares = [overlap(file, start, end, place) for place in truth]
    right = [at for at, place in enumerate(truth) if place.required and shares[at] >= RIGHT_OVERLAP]
    return right[0] if right else NEITHER if max(shares) >= NEAR_OVERLAP else WRONG


def _sample_of(source: Source, rng: Generator) -> list[Recording]:
    share = _SECONDS_OF_EACH_SET / sum(recording.seconds for recording in source.recordings)
    return [recording for recording in source.recordings if rng.random() < share]


def ranking_trials(sources: list[Source], music: Collection) -> Iterator[RankingTrial]:
    """Each query in its own set, whose wrong candidates are the hardest, and in some of each unrelated one."""
    rng, audio = np.random.default_rng(0), [source for source in sources if not source.recordings[0].midi]
    group_of = {recording.name: source.group for source in audio for recording in source.recordings}
    for source in audio:
        plain = [melody for melody in source.melodies if Path(melody.name).parent.name == "queries"]
        melodies = source.melodies + [as_remembered(melody, rng) for melody in plain if not melody.heard]
        others = [recording for other in audio if other.group != source.group for recording in _sample_of(other, rng)]
        collections = [recordings for recordings in (source.recordings, others) if recordings]
        searches = [_examined(melodies, recordings, music) for recordings in collections]
        for melody, *results in zip(melodies, *searches, strict=True):
            found = [
                (recordings[part].name, start, end)
                for recordings, (table, _) in zip(collections, results, strict=True)
                for part, start, end in zip(table.part.tolist(), table.start.tolist(), table.end.tolist(), strict=True)
            ]
            answers = np.array([_answer(*stretch, source.truth[melody.name]) for stretch in found])
            features = np.concatenate([rows for _, rows in results])
            groups = np.array([group_of[file] for file, _, _ in found])
            yield RankingTrial(source.name, source.group, features, answers, groups)


def _drawn_music(sources: list[Source], rng: Generator) -> tuple[set[str], list[Recording]]:
    """From one short file to several whole sets."""
    chosen = [sources[at] for at in rng.permutation(len(sources))[: rng.choice((1, 1, 2, 4))]]
    recordings = [recording for source in chosen for recording in source.recordings]
    recordings = [recordings[at] for at in rng.permutation(len(recordings))]
    elapsed = np.cumsum([recording.seconds for recording in recordings])
    wanted = np.exp(rng.uniform(np.log(_SHORTEST_SECONDS), np.log(4 * elapsed[-1])))
    return {source.group for source in chosen}, recordings[: max(1, np.searchsorted(elapsed, wanted))]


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


def null_trials(sources: list[Source], midi: bool, music: Collection, count: int, sample: int) -> Iterator[NullTrial]:
    """Searches of audio, or of MIDI, in which every hit is chance.

    Each keeps at least its ``sample`` best candidates.
    """
    rng, options, model = np.random.default_rng(0), SearchOptions(sample, music._workspace.device), music._setup.model
    pipeline = model.pipeline(midi)
    assert pipeline
    for _ in range(count // _QUERIES_PER_COLLECTION):
        searched, recordings = _drawn_music([source for source in sources if source.recordings[0].midi == midi], rng)
        strangers = [source for source in sources if source.group not in searched]
        if midi and rng.random() < _OWN_SET_SHARE:
            strangers = [source for source in sources if source.group in searched]
            played = {place.file for source in strangers for places in source.truth.values() for place in places}
            recordings = [recording for recording in recordings if recording.name not in played]
        if not (strangers and recordings):
            continue
        queries = [_drawn_query(strangers, rng) for _ in range(_QUERIES_PER_COLLECTION)]
        queries = [(group, melody) for group, melody in queries if _can_look_for(model, melody)]
        melodies, results = [melody for _, melody in queries], list[tuple[Candidates, NDArray | None]]()
        if melodies and isinstance(pipeline.reranker, LearnedReranker):
            results += _examined(melodies, recordings, music)
        elif melodies:
            found = run_pipeline(pipeline, melodies, dict(enumerate(recordings)), options, music._workspace.pool)[0]
            results += [(found[found.query == number], None) for number in range(len(melodies))]
        hours = hours_of(sum(recording.seconds for recording in recordings))
        for (group, melody), (table, features) in zip(queries, results, strict=True):
            yield NullTrial(melody, group, searched, hours, table.where(notes=table.notes[:, :0]), features)
