"""What the speed benchmarks share: a clock, generated music, and the librosa peer."""

import time
from collections.abc import Callable
from pathlib import Path

import librosa
import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import draw
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.melody import Melody, Note
from melodyhmm.store.catalogues import content_key
from melodyhmm.store.folder import open_index
from melodyhmm.store.packs import Entries
from melodyhmm.store.upkeep import merge_new
from scripts.rendering import compose

EXAMPLES = Path(__file__).parent.parent / "examples"
CHROMA_SECONDS = 512 / 22_050
FILE_SECONDS = 600


def seconds(work: Callable[[], object], repeats: int = 1, warm: bool = True) -> float:
    """The shortest of ``repeats`` runs, after one that loads compiled code."""
    times = []
    for _ in range(warm + repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[warm:])


def in_turns(*works: Callable[[], object], rounds: int = 11) -> list[float]:
    """Each one's median seconds. They take turns, because a shared machine's speed drifts."""
    return np.median([[seconds(work, warm=False) for work in works] for _ in range(rounds)], 0).tolist()


def report(what: str, ours: float, peer_name: str, peer: float) -> None:
    print(f"{what}: {ours:.4g} s; {peer_name}: {peer:.4g} s; {peer / ours:.1f} times faster", flush=True)


def random_queries(count: int) -> list[Melody]:
    """Of 6 to 16 notes, and about five seconds."""
    rng = np.random.default_rng(1)
    tunes = [
        compose.tune(rng, compose.Key.random(rng), 67, 0.5, 60, rests=0)[: rng.integers(6, 17)] for _ in range(count)
    ]
    return [
        Melody(f"q{at}", tuple(Note((float(n.pitch),), n.end - n.start) for n in tune)) for at, tune in enumerate(tunes)
    ]


def generated_collection(folder: Path, hours: float) -> None:
    """Placeholder files in ``folder/music`` whose features, of random tunes, are already in ``folder/index``."""
    rng, frames = np.random.default_rng(0), round(FILE_SECONDS / FRAME_SECONDS)
    (folder / "music").mkdir(parents=True, exist_ok=True)
    noise = rng.integers(4, size=(frames, WIDE_BANDS), dtype=np.uint8)
    kind, written = RealVoicesSalience().fingerprint, list[tuple[str, int]]()
    with open_index(folder / "index") as index:
        for number in range(round(hours * 3600 / FILE_SECONDS)):
            if (path := folder / "music" / f"{number:04}.wav").exists():
                continue
            path.write_text(str(number))
            notes = compose.tune(rng, compose.Key.random(rng), rng.uniform(55, 80), rng.uniform(0.4, 0.8), FILE_SECONDS)
            starts, ends, pitches = np.array([(note.start, note.end, note.pitch) for note in notes]).T
            firsts, lasts = (np.round(times / FRAME_SECONDS).astype(int) for times in (starts, ends))
            levels = np.maximum(draw(firsts, lasts, pitches, np.ones(len(notes)), frames) >> 2, noise)
            features = {
                "views": levels << 4 | levels,
                "onsets": draw(firsts, firsts + 2, pitches, np.ones(len(notes)), frames) << 2,
                "pitch": pitches[np.searchsorted(firsts[1:], np.arange(frames), "right")].astype(np.float32),
                "seconds": np.array([float(FILE_SECONDS)]),
            }
            written += index.store(
                kind, [Entries.of(content_key(path), RealVoicesSalience().complete(features))]
            ).values()
        merge_new(index, kind, {path for path, _ in written})


def chroma_dtw_seconds(chroma: NDArray, queries: list[Melody]) -> float:
    """The time of librosa's subsequence DTW in twelve keys, for one query and one hour of ready chroma."""

    def search(melody: Melody, features: NDArray) -> None:
        classes = np.repeat(
            [round(pitch) % 12 for pitch in melody.pitches],
            [round(n.seconds / CHROMA_SECONDS) for n in melody.notes if n.pitches],
        )
        for key in range(12):
            steps = np.array([[1, 1], [2, 1], [1, 2]])
            librosa.sequence.dtw(
                np.eye(12)[:, (classes + key) % 12], features, subseq=True, backtrack=False, step_sizes_sigma=steps
            )

    search(queries[0], chroma[:, :1000])
    hours = chroma.shape[1] * CHROMA_SECONDS / 3600
    return seconds(lambda: list(map(search, queries, [chroma] * len(queries))), warm=False) / len(queries) / hours
