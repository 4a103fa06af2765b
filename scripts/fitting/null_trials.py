"""Search random collections for queries that are not in them, for the fit of a null model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.pipeline import run_pipeline
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.rerank.network import log_odds
from melodyhmm.searching.significance import hours_of
from melodyhmm.searching.stages import SearchOptions
from melodyhmm.store.recordings import Recording
from scripts.fitting.searcher import TrialSearcher
from scripts.fitting.sources import Source, as_remembered

_FeaturesAndOdds = tuple[NDArray, NDArray]


@dataclass(frozen=True)
class _SearchMix:
    """How the searches are drawn.

    Attributes:
        queries_per_collection: how many queries are searched for in each collection that is drawn.
        own_set_in_midi: the share of searches of MIDI that stay in the query's own set, whose tunes are more alike.
        own_set_in_audio: the same, of the searches of audio.
        real_music: the share of the searches of audio that are in the real music, and in no annotated set.
        no_music: the share of them that are in silence, noise, drones and speech.
        shortest_seconds: the shortest collection to aim for.
        shortest_archive_seconds: the same, in the real music.
        shortened: the share of the queries that are cut to their first few notes.
        remembered: the share of the written queries that are given with no tempo, with no rhythm, or sung.
        phrases: the share of the searches within a set of MIDI that take phrases of its files as queries.
        phrase_notes: such a phrase has fewer notes than this, and at least a third as many.
        passages: the share of the queries in audio that are a passage of any part of a written piece. These bring
            in what the sets' own queries lack: basses, accompaniments, scales, arpeggios and long queries.
        fewest_notes: of such a passage.
        longest_rest: the seconds of the longest rest in a passage or a phrase.
    """

    queries_per_collection: int = 10
    own_set_in_midi: float = 0.5
    own_set_in_audio: float = 0.15
    real_music: float = 0.5
    no_music: float = 0.05
    shortest_seconds: float = 8.0
    shortest_archive_seconds: float = 600.0
    shortened: float = 0.25
    remembered: float = 0.5
    phrases: float = 0.5
    phrase_notes: int = 18
    passages: float = 0.4
    fewest_notes: int = 5
    longest_rest: float = 4.0


_MIX = _SearchMix()


@dataclass
class NullTrial:
    """The candidates of one query in music that lacks it."""

    melody: Melody
    group: str  # of the query's set
    searched: set[str]  # the groups of the recordings
    hours: float
    candidates: Candidates
    evidence: _FeaturesAndOdds | None = None  # if the candidates still need the learned reranker's scores


class NullPlan(NamedTuple):
    """What the searches of one null model are drawn from."""

    sources: list[Source]
    real: list[Recording]  # music that is in no annotated set
    no_music: list[Recording]
    midi: bool  # whether MIDI is searched, or else audio
    most_notes: int  # of a query that the model looks for as a whole
    most_seconds: float  # of a collection


class _DrawnQuery(NamedTuple):
    group: str
    melody: Melody


class _DrawnSearch(NamedTuple):
    """Some recordings with the groups that they come from, and queries that are not in them."""

    groups: set[str]
    recordings: list[Recording]
    queries: list[_DrawnQuery]


def null_trials(plan: NullPlan, searcher: TrialSearcher, count: int, sample: int) -> Iterator[NullTrial]:
    """Run about ``count`` searches of MIDI, or of audio, in which every hit is chance.

    Each trial keeps at least its ``sample`` best candidates, without their notes.
    """
    rng = np.random.default_rng(0)
    for _ in range(count // _MIX.queries_per_collection):
        groups, recordings, queries = _draw_search(plan, rng)
        queries = [query for query in queries if _can_look_for(searcher.model, query.melody)]
        if not recordings or not queries:
            continue
        hours = hours_of(sum(recording.seconds for recording in recordings))
        results = _search(searcher, [query.melody for query in queries], recordings, plan.midi, sample)
        for query, (candidates, evidence) in zip(queries, results, strict=True):
            without_notes = candidates.where(notes=candidates.notes[:, :0])
            yield NullTrial(query.melody, query.group, groups, hours, without_notes, evidence)


def _search(
    searcher: TrialSearcher, melodies: list[Melody], recordings: list[Recording], midi: bool, sample: int
) -> Iterator[tuple[Candidates, _FeaturesAndOdds | None]]:
    """Yield each melody's candidates. The learned reranker is yet to be fitted, so its evidence comes in its place."""
    pipeline = searcher.model.pipeline(midi)
    assert pipeline
    if isinstance(pipeline.reranker, LearnedReranker):
        for aligned, evidence in searcher.examine(melodies, recordings):
            yield aligned, (evidence.features, log_odds(evidence.strips, evidence.counts))
        return
    options = SearchOptions(sample, searcher.workspace.device)
    found, _ = run_pipeline(pipeline, melodies, dict(enumerate(recordings)), options, searcher.workspace.pool)
    for number in range(len(melodies)):
        yield found[found.query == number], None


def _can_look_for(model: StagedModel, melody: Melody) -> bool:
    try:
        model.check(melody)
    except InputError:
        return False
    return True


def _draw_search(plan: NullPlan, rng: Generator) -> _DrawnSearch:
    """Draw a search within one set, of the real music, of no music, or of a few sets with the queries of others."""
    searchable = [source for source in plan.sources if source.is_midi == plan.midi]
    kind = rng.random()
    order = rng.permutation(len(searchable))
    set_count = rng.choice((1, 1, 2, 4))
    chosen = [searchable[at] for at in order[:set_count]]
    if kind < (_MIX.own_set_in_midi if plan.midi else _MIX.own_set_in_audio):
        return _draw_search_within(chosen[0], plan.most_seconds, rng)

    groups: set[str] = set()
    if plan.real and kind > 1 - _MIX.real_music:
        recordings = _draw_recordings(plan.real, rng, _MIX.shortest_archive_seconds, plan.most_seconds)
    elif plan.no_music and kind > 1 - _MIX.real_music - _MIX.no_music:
        recordings = _draw_recordings(plan.no_music, rng, _MIX.shortest_seconds, plan.most_seconds)
    else:
        groups = {source.group for source in chosen}
        recordings = [recording for source in chosen for recording in source.recordings]
        recordings = _draw_recordings(recordings, rng, _MIX.shortest_seconds, plan.most_seconds)
    unrelated = [source for source in plan.sources if source.group not in groups]
    return _DrawnSearch(groups, recordings, list(_draw_queries(unrelated, plan, rng)))


def _draw_queries(sources: list[Source], plan: NullPlan, rng: Generator) -> Iterator[_DrawnQuery]:
    """Draw the queries of one search: some are the sets' own, and some are passages of their written pieces."""
    if not sources:
        return
    # Searches of MIDI have their own phrases. With passages too, hums got false matches twice as often.
    written = [source for source in sources if source.is_midi and not plan.midi]
    for _ in range(_MIX.queries_per_collection):
        if not written or rng.random() > _MIX.passages:
            yield _draw_query(sources, rng)
            continue
        source = written[rng.integers(len(written))]
        passage = _draw_passage(source, plan.most_notes, rng)
        if passage:
            yield _DrawnQuery(source.group, passage)


def _draw_passage(source: Source, most_notes: int, rng: Generator) -> Melody | None:
    """Draw a run of notes from any part of any of a set's pieces. Its count is spread evenly on a log scale."""
    recording = source.recordings[rng.integers(len(source.recordings))]
    parts = recording.parts()
    voice = parts[int(rng.integers(len(parts)))].notes
    log_count = rng.uniform(np.log(_MIX.fewest_notes), np.log(most_notes))
    return _draw_run(recording.name, voice, round(np.exp(log_count)), rng)


def _draw_search_within(source: Source, most_seconds: float, rng: Generator) -> _DrawnSearch:
    """Draw a set's own queries, or phrases of its MIDI files and scores, and recordings of the set that lack them."""
    queries = [_draw_query([source], rng) for _ in range(_MIX.queries_per_collection)]
    played_in = {place.file for query in queries for place in source.truth[query.melody.name]}

    # A whole tune may well be in a large book under another name, so phrases always stand in for such queries.
    has_whole_tunes = max(len(query.melody.notes) for query in queries) > 2 * _MIX.phrase_notes
    if source.is_midi and (rng.random() < _MIX.phrases or has_whole_tunes):
        files = [source.recordings[at] for at in rng.integers(len(source.recordings), size=len(queries))]
        phrases = [_draw_phrase(file, rng) for file in files]
        queries = [_DrawnQuery(source.group, phrase) for phrase in phrases if phrase]
        played_in = {file.name for file in files}

    recordings = [recording for recording in source.recordings if recording.name not in played_in]
    recordings = _draw_recordings(recordings, rng, _MIX.shortest_seconds, most_seconds)
    return _DrawnSearch({source.group}, recordings, queries)


def _draw_recordings(
    recordings: list[Recording], rng: Generator, shortest_seconds: float, most_seconds: float
) -> list[Recording]:
    """Draw anything from one short file to all the recordings, with lengths that are spread evenly on a log scale."""
    recordings = [recording for recording in recordings if recording.seconds <= most_seconds]
    if not recordings:
        return []
    shuffled = [recordings[at] for at in rng.permutation(len(recordings))]
    elapsed = np.cumsum([recording.seconds for recording in shuffled])
    low, high = np.log(sorted((shortest_seconds, 4 * elapsed[-1])))  # beyond the whole, so that all are often taken
    wanted_seconds = min(np.exp(rng.uniform(low, high)), most_seconds)
    count = int(np.searchsorted(elapsed, wanted_seconds))
    return shuffled[: max(1, count)]


def _draw_query(sources: list[Source], rng: Generator) -> _DrawnQuery:
    """Draw a query of one of the sets, which may then be shortened, and may be given as it is remembered."""
    source = sources[rng.integers(len(sources))]
    melody = source.melodies[rng.integers(len(source.melodies))]
    if rng.random() < _MIX.shortened:
        melody = _shortened(melody, rng)
    if rng.random() < _MIX.remembered and not melody.heard:
        melody = as_remembered(melody, rng)
    return _DrawnQuery(source.group, melody)


def _shortened(melody: Melody, rng: Generator) -> Melody:
    """Keep only a melody's first 4 to 12 notes, unless those all have one pitch."""
    notes = melody.notes[: int(rng.integers(4, 13))]
    pitches = {note.pitches for note in notes if note.pitches}
    return replace(melody, notes=notes) if len(pitches) > 1 else melody


def _draw_phrase(recording: Recording, rng: Generator) -> Melody | None:
    """Draw a short run of notes from a file's highest part."""
    highest = max((part.notes for part in recording.parts()), key=lambda voice: voice.pitches.mean())
    count = int(rng.integers(_MIX.phrase_notes // 3, _MIX.phrase_notes))
    return _draw_run(recording.name, highest, count, rng)


def _draw_run(name: str, voice: Voice, count: int, rng: Generator) -> Melody | None:
    """Draw ``count`` notes in a row, or all of a shorter voice. Give ``None`` if they make no usable query."""
    first = int(rng.integers(max(0, len(voice.starts) - count) + 1))
    notes = voice.pick(slice(first, first + count))
    longest_rest = (notes.starts[1:] - notes.ends[:-1]).max(initial=0)
    if len(set(notes.pitches)) < 3 or longest_rest > _MIX.longest_rest:
        return None
    phrase = melody_of(name, notes)
    return as_remembered(phrase, rng) if rng.random() < _MIX.remembered else phrase
