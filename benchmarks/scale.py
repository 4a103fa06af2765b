"""Time and memory as collections grow, on generated music. It needs Linux, two idle cores and 6 GB of disk.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.scale WORK_FOLDER [NAME ...]
"""

import multiprocessing
import re
import subprocess
import sys
import time
import wave
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import librosa
import numpy as np

from benchmarks.common import (
    EXAMPLES,
    chroma_dtw_seconds,
    generated_collection,
    in_turns,
    random_queries,
    report,
    seconds,
)
from melodyhmm import Collection
from melodyhmm.config import as_override, compose
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.audio import encode_compressed, stream_audio
from melodyhmm.io.typed import format_notes
from melodyhmm.open_collection import OpenCollection
from melodyhmm.store.workspace import open_workspace

_QUERY = f"query={EXAMPLES / 'ode_to_joy.mid'}"


def _collection(folder: Path, hours: int) -> list[str]:
    generated_collection(folder / f"{hours}h", hours)
    return [f"collection={folder / f'{hours}h' / 'music'}", f"index={folder / f'{hours}h' / 'index'}"]


def _command(*arguments: str, field: str = "RssAnon") -> tuple[float, float]:
    """A whole process's seconds, and its peak memory in MB. By default that leaves out mapped files."""
    began, peak = time.perf_counter(), 0
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        match = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = max(peak, int(match[1]) if match else 0)
        time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return time.perf_counter() - began, peak / 1024


def _batch_seconds(folder: Path, workers: int, ready: Callable[[], object] = lambda: None, hours: int = 10) -> float:
    """Fifty queries in an indexed collection, from opening it to the hits."""
    config = compose("search", [as_override("index", folder / f"{hours}h/index"), f"workers={workers}", "device=cpu"])
    with OpenCollection(folder / f"{hours}h/music", config) as music:
        music.search((queries := random_queries(50))[:1])
        ready()
        return seconds(music.refresh, warm=False) + seconds(lambda: music.search(queries), warm=False)


def one_query(folder: Path) -> None:
    """On an open collection of twelve hours, with one core."""
    generated_collection(folder / "12h", 12)
    with Collection(folder / "12h/music", index=folder / "12h/index", workers=1, device="cpu") as opened:
        opened.search(queries := random_queries(50))
        alone, together = in_turns(lambda: list(map(opened.search, queries)), lambda: opened.search(queries), rounds=3)
    print(f"one query: {alone / 50:.3f} s, which is {alone / together:.2f} times its share of a batch of 50")


def _indexing_seconds(folder: Path, workers: int, ready: Callable[[], object]) -> float:
    with open_workspace(None, "cpu", workers) as workspace:
        workspace.collection(EXAMPLES / "music", RealVoicesSalience())
        ready()
        return seconds(lambda: workspace.collection(folder, RealVoicesSalience()), warm=False)


def _queries(folder: Path, count: int) -> str:
    (queries := folder / f"{count}-queries").mkdir(parents=True, exist_ok=True)
    for melody in random_queries(count):
        (queries / f"{melody.name}.txt").write_text(format_notes(melody))
    return f"query={queries}"


def batch(folder: Path) -> None:
    chroma = librosa.feature.chroma_cqt(y=librosa.load(EXAMPLES / "music/ode_to_joy_cello_and_piano.mp3")[0])

    def compare(what: str, hours: int, ours: Callable[[], float]) -> None:
        _command("-m", "melodyhmm", "index", *_collection(folder, hours))
        turns = [(ours() / 50, hours * chroma_dtw_seconds(np.tile(chroma, 2), random_queries(50))) for _ in range(3)]
        median, peer = np.median(turns, 0)
        report(f"a query of a batch in {hours} hours{what}", median, "chroma DTW in twelve keys", peer)

    for hours in (10, 100):
        compare("", hours, partial(_batch_seconds, folder, 1, hours=hours))
    words = ("-m", "melodyhmm", "search", _queries(folder, 50), *_collection(folder, 10), "top=100", "workers=1")
    compare(", as a process with top=100", 10, lambda: _command(*words, "format=json")[0])


def _timed(work: Callable[..., float], folder: Path, workers: int, barrier: Any, results: Any) -> None:
    results.put(work(folder, workers, barrier.wait))


def _throughput(work: Callable[..., float], folder: Path, runs: int, workers: int) -> float:
    """Of so many ``runs`` at once, each in a new process."""
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(runs), context.Queue()
    processes = [context.Process(target=_timed, args=(work, folder, workers, barrier, results)) for _ in range(runs)]
    for process in processes:
        process.start()
    throughput = sum(1 / results.get() for _ in processes)
    for process in processes:
        process.join()
    return throughput


def _report_cores(what: str, work: Callable[..., float], folder: Path, turns: int) -> None:
    """The two ways take turns, because a shared machine's speed drifts."""
    shares = [
        _throughput(work, folder, runs=1, workers=2) / _throughput(work, folder, runs=2, workers=1)
        for _ in range(turns)
    ]
    listed = ", ".join(f"{share:.0%}" for share in shares)
    print(
        f"{what} on two cores has {np.median(shares):.0%} of the throughput of two on one each ({listed})", flush=True
    )


def cores(folder: Path) -> None:
    _command("-m", "melodyhmm", "index", *_collection(folder, 10))
    _report_cores("one search", _batch_seconds, folder, 5)


def indexing_cores(folder: Path) -> None:
    """On MP3 files of two minutes. A helper process's start weighs less in the longer run."""
    music = np.concatenate(
        [block for path in sorted((EXAMPLES / "music").iterdir()) for block in stream_audio(path, 44_100)]
    )
    song = encode_compressed(np.resize(music, 120 * 44_100), 44_100)
    for hours, turns in ((2, 3), (5, 1)):
        (songs := folder / f"{hours}h-songs").mkdir(parents=True, exist_ok=True)
        for number in range(30 * hours):
            (songs / f"{number}.mp3").write_bytes(song + bytes(number))
        _report_cores(f"indexing {hours} hours", _indexing_seconds, songs, turns)


def many_files(folder: Path) -> None:
    """One hum in ``WORK_FOLDER/tunes``: a folder of many MIDI files, or a link to one, which you supply."""
    if not (folder / "tunes").exists():
        print("many_files: there is no folder of tunes")
        return
    place = (f"collection={folder / 'tunes'}", f"index={folder / 'tunes-index'}")
    commands = (["-c", "import torch"], ["-m", "melodyhmm", "search", f"query={EXAMPLES / 'hum.mp3'}", *place])
    _command(*commands[1])
    (importing, small), (searching, large) = np.median(
        [[_command(*command, field="VmHWM") for command in commands] for _ in range(5)], 0
    )
    disk = sum(path.stat().st_blocks * 512 for path in (folder / "tunes-index").rglob("*")) / 1e6
    ratio, more = searching / importing, large - small
    print(f"a hum in many tunes: {ratio:.2f} times import torch, {more:.0f} MB more, and {disk:.0f} MB of index")


def many_tunes(folder: Path) -> None:
    """Hums in ``WORK_FOLDER/tunes`` and in the first 2,048 of its files, as open collections on one core."""
    if not (folder / "hums").exists():
        print("many_tunes: there is no folder of hums")
        return
    files = sorted(path for path in (folder / "tunes").glob("*.mid"))[:2048]
    settings: dict[str, Any] = {"index": folder / "tunes-index", "workers": 1, "device": "cpu"}
    with Collection(files, **settings) as few, Collection(folder / "tunes", **settings) as many:
        hums = few._open.reader().melodies_of(folder / "hums")[0]
        short, long = in_turns(lambda: list(map(few.search, hums)), lambda: list(map(many.search, hums)), rounds=5)
        count = len(many._open.listing().recordings)
    print(f"a hum in {count} tunes: {long / len(hums):.3f} s, which is {long / short:.2f} times that in {len(files)}")


def growth(folder: Path) -> None:
    figures = []
    for hours in (10, 100):
        place = _collection(folder, hours)
        _command("-m", "melodyhmm", "index", *place)
        figures.append(_command("-m", "melodyhmm", "search", _queries(folder, 10), *place))
    (short, small), (long, large) = figures
    print(
        f"ten queries in 10 and 100 hours: {short:.1f} and {long:.1f} s ({long / short:.1f} times); "
        f"{small:.0f} and {large:.0f} MB ({large / small:.2f} times)"
    )


def start_up(folder: Path) -> None:
    commands = (
        ["-c", "import torch"],
        ["-m", "melodyhmm", "search", _QUERY, *_collection(folder, 1)],
        ["-m", "melodyhmm", "--help"],
    )
    importing, searching, helping = np.min([[_command(*command)[0] for command in commands] for _ in range(4)], 0)
    print(
        f"import torch: {importing:.2f} s; a query in an indexed hour: {searching / importing:.2f} times that; "
        f"--help: {helping / importing:.2f} times"
    )


def long_file(folder: Path) -> None:
    music = np.concatenate(
        [block for path in sorted((EXAMPLES / "music").iterdir()) for block in stream_audio(path, 16_000)]
    )
    folder.mkdir(parents=True, exist_ok=True)
    for minutes in (3, 180):
        with wave.open(str(path := folder / "long.wav"), "wb") as file:
            file.setparams((1, 2, 16_000, 0, "NONE", ""))
            for _ in range(minutes):
                file.writeframes((music[: 60 * 16_000].clip(-1, 1) * 32_000).astype("<i2").tobytes())
        elapsed, memory = _command("-m", "melodyhmm", "search", _QUERY, f"collection={path}", "index=null")
        print(f"one file of {minutes} minutes: {elapsed:.1f} s, {memory:.0f} MB", flush=True)


BENCHMARKS = {
    work.__name__: work
    for work in (batch, one_query, cores, indexing_cores, many_files, many_tunes, growth, start_up, long_file)
}

if __name__ == "__main__":
    for chosen in sys.argv[2:] or BENCHMARKS:
        BENCHMARKS[chosen](Path(sys.argv[1]))
