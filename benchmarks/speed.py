"""Speed on one core, each figure beside a peer's in the same run. It needs the [bench] extra.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.speed SETS [NAME ...] [KEY=VALUE ...]

``first_classifier`` takes two cores. The keys, such as ``inputs=pitch``, go to it and to ``training``.
"""

import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import librosa
import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray

import melodyhmm
from benchmarks.common import EXAMPLES, chroma_dtw_seconds, in_turns, random_queries, report, seconds
from melodyhmm import Collection
from melodyhmm.align.chain.scanner import Scanner, running_sums
from melodyhmm.features.quantiser import Quantiser, hold
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.audio import encode_compressed
from melodyhmm.learning.clips import read_clips
from melodyhmm.searching.models.tempo import TempoModel
from melodyhmm.semimarkov import functional
from melodyhmm.store.workspace import open_workspace
from scripts.fitting.performers import Marker, machine_settings, performers_in, settings_of

TRAINING: dict[str, Any] = {}  # the keys on the command line


def _indexing(what: str, files: list[Path]) -> None:
    def index() -> None:
        with open_workspace(None, "cpu", 1) as workspace:
            workspace.collection(files, RealVoicesSalience())

    index()
    librosa.feature.chroma_cqt(y=librosa.load(files[0], duration=10)[0])
    ours, peer = in_turns(index, lambda: [librosa.feature.chroma_cqt(y=librosa.load(path)[0]) for path in files])
    report(f"indexing {what}", ours, "librosa.load and chroma_cqt", peer)


def front_end(sets: Path) -> None:
    files = sorted((sets / "violin/audio").iterdir())[:3]
    _indexing("three Ogg files at 22 kHz", files)
    with TemporaryDirectory() as scratch:
        (path := Path(scratch, "copy.mp3")).write_bytes(encode_compressed(librosa.load(files[0], sr=44_100)[0], 44_100))
        _indexing("an MP3 file at 44 kHz", [path])
    samples = librosa.load(files[0], sr=16_000, duration=10)[0]
    librosa.pyin(samples[:8000], fmin=55, fmax=2093, sr=16_000)
    peer = seconds(
        lambda: librosa.pyin(samples, fmin=55, fmax=2093, sr=16_000, frame_length=1024, hop_length=320), warm=False
    )
    report(
        "tracking ten seconds",
        seconds(lambda: RealVoicesSalience().run([samples]), 3),
        "librosa.pyin at the same step",
        peer,
    )


def notation(sets: Path) -> None:
    import music21

    folder = sets / "tunebook/scores"
    files, failed = sorted(folder.iterdir()), 0

    def index() -> None:
        with open_workspace(None, "cpu", 1) as workspace:
            workspace.collection(folder, RealVoicesSalience())

    ours, began = seconds(index, warm=False), time.perf_counter()
    for path in files:
        try:
            music21.converter.parse(path, forceSource=True, storePickle=False)
        except music21.exceptions21.Music21Exception:
            failed += 1
    report(f"indexing {len(files)} ABC tunes", ours, f"music21, which refused {failed}", time.perf_counter() - began)


def vdhmm(sets: Path) -> None:
    with Collection(sets / "violin/audio", model="vdhmm", workers=1, device="cpu") as music:
        melodies, collection = music._open.reader().melodies_of(sets / "violin/queries")[0], music._open.listing()
        ours = seconds(lambda: music.search(melodies), 2) / len(melodies) / (collection.seconds / 3600)
    chroma = librosa.feature.chroma_cqt(y=librosa.load(collection.recordings[0].name, duration=30)[0])
    report("vdhmm, a query and an hour", ours, "chroma DTW in twelve keys", chroma_dtw_seconds(chroma, melodies))


def engine(_: Path) -> None:
    import flash_semicrf
    import torch_struct

    for batch, frames, states, longest in ((4, 2000, 32, 100), (4, 64, 8, 8)):
        torch.manual_seed(0)
        emissions, moves, durations = (
            torch.randn(batch, frames, states),
            torch.randn(states, states),
            torch.randn(states, longest),
        )
        # Both peers enter the first segment from the best of all states.
        lengths = torch.full((batch,), frames)
        viterbi = partial(functional.viterbi, emissions, moves, durations, lengths, moves.amax(0))
        ours = seconds(viterbi, 5)
        scores = torch.tensor([path.score for path in viterbi()])
        sums = torch.nn.functional.pad(emissions.cumsum(1), (0, 0, 1, 0))
        found: list[torch.Tensor] = []
        if frames > 100:
            name, arguments = "flash-semicrf", (sums, moves, durations.T.contiguous(), lengths, longest)
            decode = flash_semicrf.streaming.semi_crf_streaming_viterbi_with_backpointers
            peer = seconds(lambda: found.append(decode(*arguments)[0]), warm=False)  # noqa: B023
        else:
            ends = (torch.arange(frames)[:, None] + torch.arange(longest + 1)).clamp(max=frames)
            segments = (
                sums[:, ends] - sums[:, :-1, None] + torch.nn.functional.pad(durations.T, (0, 0, 1, 0), value=-1e5)
            )
            name, edges = "torch-struct", segments[..., None] + moves.T
            peer = seconds(lambda: found.append(torch_struct.SemiMarkov(torch_struct.MaxSemiring).sum(edges)))  # noqa: B023
        report(f"Viterbi, {batch} x {frames} frames, {states} states, durations to {longest}", ours, name, peer)
        gap = (found[0].detach().flatten() - scores).abs().max()
        print(f"  the best scores differ by at most {gap:.2g} in {scores.max():.0f}")


def kernel(_: Path) -> None:
    chain = TempoModel(tracker=RealVoicesSalience(), frontend=Quantiser()).chain(random_queries(1)[0], chroma=True)
    scanner = Scanner(running_sums(torch.randint(64, (4096, 24), dtype=torch.uint8)), chain.longest)
    vectors = 4096 / 32 * len(chain.shifts) * chain.chain.lengths.size
    elapsed = seconds(lambda: scanner.scan(chain.chain, chain.shifts), 200)
    print(f"tempo kernel: {elapsed / vectors * 1e9:.2f} ns for 32 cells")


@njit(cache=True, fastmath=True)
def _dtw(query: NDArray, reference: NDArray, shift: float, anywhere: bool) -> float:
    """Steps (1, 1), (2, 1) and (1, 2), vectorised along the reference."""
    rows = np.full((3, len(reference) + 2), np.float32(1e30))
    rows[0, 1 : len(reference) + 2 if anywhere else 2] = 0
    for i in range(len(query)):
        new, last, before, value = rows[(i + 1) % 3], rows[i % 3], rows[(i + 2) % 3], np.float32(query[i] + shift)
        new[:2] = 1e30
        for j in range(len(reference)):
            new[j + 2] = abs(reference[j] - value) + min(last[j + 1], last[j], before[j + 1])
    return rows[len(query) % 3].min() if anywhere else rows[len(query) % 3, -1]


def humming(sets: Path) -> None:
    every_hum = sorted((sets / "humming/queries").iterdir())
    hums = every_hum[::4]
    with Collection(sets / "humming/midi", workers=1, device="cpu") as music:
        collection, melodies = music._open.listing(), music._open.reader().melodies_of(hums)[0]
        music.search(every_hum[1])  # not a timed one, since chains are cached
        ours = seconds(lambda: [music.search(melody) for melody in melodies], warm=False) / len(hums)
        curves = [hold(clip.pitch) for clip in read_clips(hums, RealVoicesSalience(), music._open.workspace)[0]]
    tunes = [hold(part.pitch(0, part.frames())) for recording in collection.recordings for part in recording.parts()]
    curves, tunes = (
        [(c - c.mean())[np.arange(0, len(c), 4.8).astype(int)].astype(np.float32) for c in group]
        for group in (curves, tunes)
    )
    peer = seconds(
        lambda: [_dtw(curve, tune, shift, True) for curve in curves for tune in tunes for shift in np.arange(-4.0, 5)]
    )
    report(
        f"a hum in {len(tunes)} tunes", ours, "compiled subsequence DTW on 96 ms frames, nine keys", peer / len(hums)
    )


def _load_kernels() -> None:
    melodyhmm.train(EXAMPLES / "clips", steps=2, folds=0, index=None, workers=1, device="cpu")


def training(sets: Path) -> None:
    """On each reader of ``chant``. Indexing is the peer, since every use begins with it."""
    _load_kernels()
    for reader in performers_in([sets / "chant"]):
        with TemporaryDirectory() as index:
            settings: dict[str, Any] = {"index": index, "workers": 1, "device": "cpu"}
            began = time.perf_counter()
            with Collection(reader, **settings) as music:
                indexing, hours = time.perf_counter() - began, music._open.listing().seconds / 3600
                began = time.perf_counter()
                classifier = melodyhmm.train(reader / "train", **{"folds": 0, **TRAINING, **settings})
                report(f"training on {reader.name}", time.perf_counter() - began, "indexing an hour", indexing / hours)
                report("labelling it", seconds(partial(music.label, classifier)), "indexing it", indexing)


def first_classifier(sets: Path) -> None:
    """From three marks of each figure in each reader's indexed recordings, with every default. Both take two cores."""
    _load_kernels()
    for reader in performers_in([sets / "chant"]):
        with TemporaryDirectory() as scratch:
            settings = {"index": Path(scratch, "index"), "workers": 2, "device": "cpu", **TRAINING}
            marker = Marker(reader / "train", Path(scratch))
            marker.mark_a_few()
            began = time.perf_counter()
            with Collection(marker.recordings, **machine_settings(settings)) as music:
                hours = music._open.listing().seconds / 3600
                an_hour = (time.perf_counter() - began) / hours
            ours = seconds(partial(marker.train, settings), warm=False)
        print(f"three marks of {reader.name}: {ours:.3g} s, as long as indexing {ours / an_hour:.1f} hours", flush=True)


BENCHMARKS = {
    work.__name__: work for work in (front_end, notation, vdhmm, engine, kernel, humming, training, first_classifier)
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    TRAINING.update(settings_of(word for word in sys.argv[2:] if "=" in word))
    for chosen in [word for word in sys.argv[2:] if "=" not in word] or BENCHMARKS:
        BENCHMARKS[chosen](Path(sys.argv[1]))
