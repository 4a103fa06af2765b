"""Time searching, indexing and training on each processor of this machine: its GPU, all of its cores, and one core.

python -m benchmarks.machine WORK_FOLDER [NAME ...]
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

import melodyhmm
from benchmarks.common import EXAMPLES, generated_collection, random_queries, seconds
from melodyhmm import Collection
from melodyhmm.io.audio import stream_audio

_BATCH = 50  # queries
_RATE = 16_000
_FILE_SECONDS = 300
_FILES = 24  # which make two hours


def processors() -> dict[str, dict[str, Any]]:
    """Give the keys that choose each processor, by its name."""
    found: dict[str, dict[str, Any]] = {}
    if torch.cuda.is_available():
        found[torch.cuda.get_device_name()] = {"device": "cuda"}
    found["all cores"] = {"device": "cpu"}
    found["one core"] = {"device": "cpu", "workers": 1}
    return found


def searching(folder: Path, hours: int) -> None:
    """Search an open collection with queries that it was not asked before, so that no table is cached."""
    folder /= f"{hours}h"
    generated_collection(folder, hours)
    queries = iter(random_queries(400))
    for name, keys in processors().items():
        with Collection(folder / "music", index=folder / "index", **keys) as music:
            music.search([next(queries) for _ in range(10)])  # loads the kernels and the features
            batch = seconds(partial(music.search, [next(queries) for _ in range(_BATCH)]), warm=False)
            singles = [seconds(partial(music.search, next(queries)), warm=False) for _ in range(5)]
        print(
            f"{hours} hours, {name}: {_BATCH} queries {batch:.2f} s, one query {np.median(singles):.2f} s", flush=True
        )


def indexing(folder: Path) -> None:
    """Index two hours of FLAC files. Each is the example music from another start, so that no two are the same."""
    folder /= "flac"
    folder.mkdir(parents=True, exist_ok=True)
    music = np.concatenate([block for path in (EXAMPLES / "music").iterdir() for block in stream_audio(path, _RATE)])
    for number in range(_FILES):
        samples = np.resize(np.roll(music, number * _RATE), _FILE_SECONDS * _RATE)
        soundfile.write(folder / f"{number}.flac", samples, _RATE)
    for name, keys in processors().items():
        _index(EXAMPLES / "music", keys)  # loads the kernels
        print(f"indexing two hours, {name}: {seconds(partial(_index, folder, keys), warm=False):.1f} s", flush=True)


def _index(folder: Path, keys: dict[str, Any]) -> None:
    Collection(folder, index=None, **keys).close()


def training(_: Path) -> None:
    """Train a classifier on the example clips."""
    for name, keys in processors().items():
        train = partial(melodyhmm.train, EXAMPLES / "clips", folds=0, index=None, inputs="pitch", **keys)
        train(steps=2)  # loads the kernels
        print(f"training for 200 steps, {name}: {seconds(partial(train, steps=200), warm=False):.1f} s", flush=True)


BENCHMARKS: dict[str, Callable[[Path], None]] = {
    "ten_hours": partial(searching, hours=10),
    "hundred_hours": partial(searching, hours=100),
    "indexing": indexing,
    "training": training,
}

if __name__ == "__main__":
    for chosen in sys.argv[2:] or BENCHMARKS:
        BENCHMARKS[chosen](Path(sys.argv[1]))
