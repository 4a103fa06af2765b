"""Search made mixes, in which every note is known, for the lessons that the reranker's network learns from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.evidence import RerankerInputs
from melodyhmm.store.recordings import Recording
from scripts.fitting.searcher import TrialSearcher
from scripts.fitting.sources import as_remembered
from scripts.rendering.mixing import Mixer
from scripts.rendering.writing import written_down


@dataclass(frozen=True)
class _LessonRecipe:
    """How queries are drawn from the mixes, and which of their candidates make a lesson.

    Attributes:
        scenes_in_a_file: how many scenes are joined into one recording.
        inner_share: the share of the scenes with inner voices whose queries come from one of those.
        fewest_notes: of a query.
        usual_notes: the commonest count of a query's notes.
        most_notes: of a query that is not long.
        long_share: the share of the queries that are long, and so may have all of their line.
        longest_notes: the most that a long query has.
        fewest_moves: the changes of pitch that a query needs.
        remembered: the share of the queries that are given with no tempo, with no rhythm, or sung.
        right_overlap: the share of their union by which a right candidate overlaps the truth.
        unrelated_files: the share of all the other files that each query is also searched in.
        hurried_hours: in those, the prefilter keeps as much as it would in a collection of this length.
        wrong_kept: how many wrong candidates in music a lesson has.
        in_no_music: how many more it has of each channel, from a recording without any music.
    """

    scenes_in_a_file: int = 25
    inner_share: float = 0.5
    fewest_notes: int = 6
    usual_notes: int = 11
    most_notes: int = 18
    long_share: float = 0.1
    longest_notes: int = 60
    fewest_moves: int = 4
    remembered: float = 0.2
    right_overlap: float = 0.6
    unrelated_files: float = 0.25
    hurried_hours: float = 20.0
    wrong_kept: int = 32
    in_no_music: int = 1


_RECIPE = _LessonRecipe()


class PlayedLine(NamedTuple):
    """The notes of one voice of a scene."""

    notes: Voice  # in its file's time
    sung: bool
    ornamented: bool


class Lesson(NamedTuple):
    """The strips of one query's candidates: first the right one's, and then wrong ones'."""

    strips: NDArray  # [notes of all the candidates, COLUMNS]
    counts: NDArray  # [candidates]: how many notes each has


class _PlacedQuery(NamedTuple):
    """A query, and the seconds of its own file at which its right answer starts and ends."""

    melody: Melody
    start: float
    end: float


def write_mixes(scenes: Path, folder: Path, seed: int) -> dict[str, list[PlayedLine]]:
    """Mix every scene once into WAV files in ``folder``, and give the lines that queries can come from, by file."""
    torch.manual_seed(seed)
    mixer = Mixer(scenes, np.random.default_rng(seed), whole=True)
    every_scene = [scene for batch in mixer.batches for scene in mixer.scenes_of(batch)]
    folder.mkdir(parents=True, exist_ok=True)
    lines_by_file = {}
    for first in range(0, len(every_scene), _RECIPE.scenes_in_a_file):
        pieces: list[NDArray] = []
        lines = []
        for scene in every_scene[first : first + _RECIPE.scenes_in_a_file]:
            offset = sum(len(piece) for piece in pieces) / SAMPLE_RATE
            take = mixer.take(scene, may_drop_lead=False)
            mixed = mixer.recorded(take).numpy()
            pieces.append(mixed / np.abs(mixed).max())
            lines.append(_draw_line(scene, bool(take.band_gain), offset, mixer.rng))
        path = folder / f"{seed}-{first}.wav"
        path.write_bytes(encode_wav(0.9 * np.concatenate(pieces), SAMPLE_RATE))
        lines_by_file[str(path)] = [line for line in lines if len(line.notes.starts) >= _RECIPE.fewest_notes]
    return lines_by_file


def _draw_line(scene: Any, has_band: bool, offset: float, rng: Generator) -> PlayedLine:
    """Take the lead of a scene that begins at ``offset`` seconds or, if the band plays, maybe one of its voices."""
    voice_numbers = scene["written"][:, 0]  # the lead's is 0
    has_inner_voices = has_band and np.nanmax(voice_numbers) != 0
    voice = rng.integers(1, 4) if has_inner_voices and rng.random() < _RECIPE.inner_share else 0
    _, pitches, starts, ends = scene["written"][voice_numbers == voice].T
    return PlayedLine(Voice(starts + offset, ends + offset, pitches), bool(scene["sung"]), bool(scene["ornamented"]))


def lessons(
    lines_by_file: dict[str, list[PlayedLine]],
    unrelated: Sequence[Recording],
    no_music: Sequence[Recording],
    searcher: TrialSearcher,
    queries_of_a_line: int,
    seed: int,
) -> Iterator[Lesson]:
    """Draw queries from every line, and make a lesson of each one that the search finds.

    The right candidate comes from the query's own file. The wrong ones come from a share of the other mixes and of the
    ``unrelated`` recordings, and from one of those with ``no_music``.
    """
    # With a generator of their own, the wrong candidates do not change which queries are drawn.
    rng, wrong_rng = np.random.default_rng(seed).spawn(2)
    mixes = searcher.index(list(lines_by_file)).recordings
    for number, own in enumerate(mixes):
        queries = list(_draw_queries(lines_by_file[own.name] * queries_of_a_line, rng))
        with_rhythm = [query for query in queries if query.melody.has_rhythm]
        without_rhythm = [query for query in queries if not query.melody.has_rhythm]
        queries = with_rhythm + without_rhythm
        others = [each for each in (*mixes, *unrelated) if each is not own and rng.random() < _RECIPE.unrelated_files]

        melodies = [query.melody for query in queries]
        in_own_file = searcher.examine(melodies, [own], shortlist=4)
        in_no_music = searcher.examine(melodies, [no_music[number % len(no_music)]], shortlist=_RECIPE.in_no_music)
        elsewhere = chain(
            _wrong_evidence(searcher, with_rhythm, others),
            _wrong_evidence(searcher, without_rhythm, others[::8]),  # these have chance fits enough in less music
        )
        results = zip(queries, in_own_file, elsewhere, in_no_music, strict=True)
        for query, (candidates, own_evidence), wrong_evidence, (nowhere, empty_evidence) in results:
            right = _right_candidate(candidates, query)
            if right is None:
                continue
            wrong = wrong_rng.permutation(len(wrong_evidence.counts))[: _RECIPE.wrong_kept].tolist()
            strips = _strips_of(own_evidence, [right]) + _strips_of(wrong_evidence, wrong)
            strips += _strips_of(empty_evidence, list(range(len(nowhere))))
            yield Lesson(np.concatenate(strips), np.array([len(notes) for notes in strips]))


def _draw_queries(lines: list[PlayedLine], rng: Generator) -> Iterator[_PlacedQuery]:
    """Write down a run of notes from each line as a user might. A run that makes no usable query is left out."""
    for line in lines:
        if rng.random() < _RECIPE.long_share:
            wanted = rng.uniform(_RECIPE.most_notes, _RECIPE.longest_notes)
        else:
            wanted = rng.triangular(_RECIPE.fewest_notes, _RECIPE.usual_notes, _RECIPE.most_notes)
        count = min(int(wanted), len(line.notes.starts))
        first = int(rng.integers(len(line.notes.starts) - count + 1))
        played = line.notes.pick(slice(first, first + count))
        try:
            melody = written_down(rng, "query", played, line.sung, free=line.ornamented)
        except InputError:
            continue
        if np.count_nonzero(np.diff(melody.pitches)) < _RECIPE.fewest_moves:
            continue
        if rng.random() < _RECIPE.remembered:
            melody = as_remembered(melody, rng)
        yield _PlacedQuery(melody, played.starts[0], played.ends[-1])


def _wrong_evidence(
    searcher: TrialSearcher, queries: list[_PlacedQuery], recordings: list[Recording]
) -> Iterator[RerankerInputs]:
    """Yield the evidence of each query's candidates in recordings that lack it."""
    if not queries or not recordings:
        return
    melodies = [query.melody for query in queries]
    for _, evidence in searcher.examine(melodies, recordings, shortlist=20, hours=_RECIPE.hurried_hours):
        yield evidence


def _right_candidate(candidates: Candidates, query: _PlacedQuery) -> int | None:
    """Find the row of the best candidate that overlaps the query's right answer enough, if there is one."""
    starts = candidates.start.numpy()
    ends = candidates.end.numpy()
    shared = ends.clip(max=query.end) - starts.clip(min=query.start)
    union = ends.clip(min=query.end) - starts.clip(max=query.start)
    overlaps = shared / union
    rows = np.flatnonzero(overlaps >= _RECIPE.right_overlap)
    if not len(rows):
        return None
    # The lead's account of it is the better one, unless it fits badly there.
    merits = candidates.score.numpy()[rows] + 0.1 * overlaps[rows]
    return int(rows[np.argmax(merits)])


def _strips_of(evidence: RerankerInputs, rows: list[int]) -> list[NDArray]:
    """Give the strips of each of those candidates."""
    ends = evidence.counts.cumsum()
    return [evidence.strips[ends[row] - evidence.counts[row] : ends[row]] for row in rows]
