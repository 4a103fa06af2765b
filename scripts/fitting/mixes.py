"""Trial searches in made mixes, where every note is known: what the reranker's network learns from."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from melodyhmm.collection import Collection
from melodyhmm.errors import InputError
from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.voices import Voice
from melodyhmm.melody import Melody
from melodyhmm.searching.rerank.evidence import Evidence
from melodyhmm.store.recordings import Recording
from scripts.fitting.trials import as_remembered, examined
from scripts.rendering.mixing import Mixer
from scripts.rendering.writing import written_down

_SCENES_IN_A_FILE = 25
_INNER_SHARE = 0.5  # of the queries of a scene that has inner voices
_RIGHT_OVERLAP = 0.6  # of the union
_UNRELATED_FILES = 0.25  # the share of all that each query is also searched in
_WRONG_KEPT = 32
_HURRIED_HOURS = 20.0  # the prefilter keeps as much as it would in such a collection
_FEWEST_NOTES, _MOST_NOTES, _LONG_SHARE = 6, 18, 0.1  # a long query may have all of its line


class Line(NamedTuple):
    notes: Voice  # in its file's time
    sung: bool


class Lesson(NamedTuple):
    """One query's candidates: the right one, and then wrong ones."""

    strips: NDArray
    counts: NDArray


def write_mixes(scenes: Path, folder: Path, seed: int) -> dict[str, list[Line]]:
    """Mix every scene once, and give the lines in each file."""
    mixer, files = Mixer(scenes, np.random.default_rng(seed), whole=True), dict[str, list[Line]]()
    folder.mkdir(parents=True, exist_ok=True)
    every = [scene for batch in mixer.batches for scene in mixer.scenes_of(batch)]
    for first in range(0, len(every), _SCENES_IN_A_FILE):
        path, samples, lines = folder / f"{seed}-{first}.wav", list[NDArray](), list[Line]()
        for scene in every[first : first + _SCENES_IN_A_FILE]:
            take, offset = mixer.take(scene, may_drop_lead=False), sum(map(len, samples)) / SAMPLE_RATE
            samples.append((mixed := mixer.recorded(take).numpy()) / np.abs(mixed).max())
            numbers = scene["written"][:, 0]
            inner = take.band_gain and np.nanmax(numbers) and mixer.rng.random() < _INNER_SHARE
            _, pitches, starts, ends = scene["written"][numbers == (mixer.rng.integers(1, 4) if inner else 0)].T
            lines.append(Line(Voice(starts + offset, ends + offset, pitches), bool(scene["sung"])))
        path.write_bytes(encode_wav(0.9 * np.concatenate(samples), SAMPLE_RATE))
        files[str(path)] = [line for line in lines if len(line.notes.starts) >= _FEWEST_NOTES]
    return files


def _queries(rng: Generator, lines: list[Line], each: int) -> Iterator[tuple[Melody, float, float]]:
    """Each with the start and the end of its right answer."""
    for line in lines * each:
        count = int(
            rng.uniform(_MOST_NOTES, 60)
            if rng.random() < _LONG_SHARE
            else rng.triangular(_FEWEST_NOTES, 11, _MOST_NOTES)
        )
        count = min(count, len(line.notes.starts))
        first = int(rng.integers(len(line.notes.starts) - count + 1))
        played = line.notes.pick(slice(first, first + count))
        try:
            melody = written_down(rng, "query", played, line.sung)
        except InputError:
            continue
        if np.count_nonzero(np.diff(melody.pitches)) >= 4:
            yield as_remembered(melody, rng) if rng.random() < 0.2 else melody, played.starts[0], played.ends[-1]


def _strips_of(evidence: Evidence, rows: NDArray) -> list[NDArray]:
    firsts = evidence.counts.cumsum() - evidence.counts
    return [evidence.strips[firsts[row] :][: evidence.counts[row]] for row in rows]


def lessons(
    files: dict[str, list[Line]], unrelated: Sequence[Recording], music: Collection, each: int, seed: int
) -> Iterator[Lesson]:
    """``each`` queries from every line, in their own file and in a share of the other mixes and the ``unrelated``."""
    rng = np.random.default_rng(seed)
    mixes = music._workspace.collection(list(files), music._setup.model.tracker).recordings
    for own in mixes:
        queries = sorted(_queries(rng, files[own.name], each), key=lambda query: not query[0].has_rhythm)
        (melodies, starts, ends), timed = zip(*queries, strict=True), sum(query[0].has_rhythm for query in queries)
        others = [other for other in (*mixes, *unrelated) if other is not own and rng.random() < _UNRELATED_FILES]
        at_home = examined(melodies, [own], music, shortlist=4)
        # A query with no rhythm has chance fits enough in less music.
        shares = ((melodies[:timed], others), (melodies[timed:], others[::8]))
        elsewhere = chain(
            *(examined(*share, music, shortlist=20, hours=_HURRIED_HOURS) for share in shares if all(share))
        )
        for start, end, (table, right), (_, wrong) in zip(starts, ends, at_home, elsewhere, strict=True):
            first, last = table.start.numpy(), table.end.numpy()
            overlaps = (last.clip(max=end) - first.clip(start)) / (last.clip(end) - first.clip(max=start))
            if len(found := np.flatnonzero(overlaps >= _RIGHT_OVERLAP)):
                # The lead's account of it is the better one, unless it fits badly there.
                best = found[np.argmax(table.score.numpy()[found] + 0.1 * overlaps[found], keepdims=True)]
                strips = _strips_of(right, best) + _strips_of(wrong, rng.permutation(len(wrong.counts))[:_WRONG_KEPT])
                yield Lesson(np.concatenate(strips), np.array([len(notes) for notes in strips]))
