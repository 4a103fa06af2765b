"""Time and memory as collections grow, on generated music. It needs Linux, two idle cores and 4 GB of disk.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.scale WORK_FOLDER [NAME ...]
"""

import multiprocessing
import re
import subprocess
import sys
import time
import wave
from pathlib import Path
from typing import Any

import librosa
import numpy as np

from benchmarks.common import EXAMPLES, chroma_dtw_seconds, generated_collection, random_queries, report, seconds
from melodyhmm import jobs
from melodyhmm.config import as_override, compose
from melodyhmm.io.audio import stream_audio
from melodyhmm.io.typed import format_notes

_QUERY = f"query={EXAMPLES / 'ode_to_joy.mid'}"


def _collection(folder: Path, hours: int) -> list[str]:
    generated_collection(folder / f"{hours}h", hours)
    return [f"collection={folder / f'{hours}h' / 'music'}", f"index={folder / f'{hours}h' / 'index'}"]


def _command(*arguments: str) -> tuple[float, float]:
    """A whole process's seconds, and its peak private memory in MB, which leaves out mapped files."""
    began, peak = time.perf_counter(), 0
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        match = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = max(peak, int(match[1]) if match else 0)
        time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return time.perf_counter() - began, peak / 1024


def _batch_seconds(folder: Path, workers: int, barrier: Any = None, results: Any = None) -> float:
    """Fifty queries in ten indexed hours, from opening the collection to the hits."""
    config = compose("search", [as_override("index", folder / "10h/index"), f"workers={workers}", "device=cpu"])
    with jobs.workspace_for(config) as workspace:
        searcher, queries = jobs.Searcher(config, workspace), random_queries(50)
        searcher.find_hits(queries[:1], folder / "10h/music")
        if barrier:
            barrier.wait()
        elapsed = seconds(lambda: searcher.find_hits(queries, folder / "10h/music"), warm=False)
    if results:
        results.put(elapsed)
    return elapsed


def batch(folder: Path) -> None:
    _collection(folder, 10)
    chroma = librosa.feature.chroma_cqt(y=librosa.load(EXAMPLES / "music/ode_to_joy_cello_and_piano.mp3")[0])
    peer = 10 * chroma_dtw_seconds(np.tile(chroma, 2), random_queries(50))
    report("a query of a batch in ten hours", _batch_seconds(folder, 1) / 50, "chroma DTW in twelve keys", peer)


def _throughput(folder: Path, searches: int, workers: int) -> float:
    """Of searches that run at once, each in a new process."""
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(searches), context.Queue()
    arguments = (folder, workers, barrier, results)
    processes = [context.Process(target=_batch_seconds, args=arguments) for _ in range(searches)]
    for process in processes:
        process.start()
    throughput = sum(1 / results.get() for _ in processes)
    for process in processes:
        process.join()
    return throughput


def cores(folder: Path) -> None:
    """The two ways take turns, because a shared machine's speed drifts."""
    _collection(folder, 10)
    shares = [_throughput(folder, searches=1, workers=2) / _throughput(folder, searches=2, workers=1) for _ in range(9)]
    print(
        f"one search on two cores has {np.median(shares):.0%} of the throughput of two on one core each "
        f"(the median of {', '.join(f'{share:.0%}' for share in shares)})"
    )


def growth(folder: Path) -> None:
    (queries := folder / "queries").mkdir(parents=True, exist_ok=True)
    for melody in random_queries(10):
        (queries / f"{melody.name}.txt").write_text(format_notes(melody))
    figures = []
    for hours in (10, 100):
        place = _collection(folder, hours)
        _command("-m", "melodyhmm", "index", *place)
        figures.append(_command("-m", "melodyhmm", "search", f"query={queries}", *place))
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


BENCHMARKS = {work.__name__: work for work in (batch, cores, growth, start_up, long_file)}

if __name__ == "__main__":
    for chosen in sys.argv[2:] or BENCHMARKS:
        BENCHMARKS[chosen](Path(sys.argv[1]))
