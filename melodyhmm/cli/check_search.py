"""The second half of ``melodyhmm check``: a small whole search on each device, against the CPU's."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.collection import Collection
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.pitch_tracks import PitchTrack, stream_tone
from melodyhmm.io.scratch import temporary_folder
from melodyhmm.melody import Melody, Note
from melodyhmm.output.hits import Hits
from melodyhmm.output.text import as_table

_RATE = 16_000  # samples a second
_STEP_SECONDS = 0.01  # the step of the pitch curve that a file's tone follows
_FILES = 20
_NOTES_IN_A_FILE = 100
_NOTES_IN_A_QUERY = 12
_TRANSPOSITION = 3.0  # semitones by which a query lies above its file, so that the search has to find the key
# With these settings, even so small a collection goes through the prefilter, as a large one does.
_PREFILTERED: dict[str, Any] = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 100}


class _TimedSearch(NamedTuple):
    """What one device found, and how long it took."""

    device: str
    indexing_seconds: float
    searching_seconds: float
    hits: Hits


def check_search(devices: list[torch.device]) -> tuple[str, int]:
    """Index and search some random tunes on each device. The CPU must be the first of the devices.

    Returns:
        A table for the terminal, and the number of faults in it.
    """
    with temporary_folder() as folder:
        music = folder / "music"
        queries = _write_music(music)
        searches = [_time_search(music, queries, str(device), indexes=folder) for device in devices]
    on_cpu = searches[0]
    rows = []
    faults = 0
    for search in searches:
        fault = _fault(search.hits, on_cpu.hits)
        if fault:
            faults += 1
        indexing = _time_and_speed_up(search.indexing_seconds, on_cpu.indexing_seconds)
        searching = _time_and_speed_up(search.searching_seconds, on_cpu.searching_seconds)
        rows.append((search.device, *indexing, *searching, fault or "right"))
    header = ("device", "indexing s", "speed-up", f"{_FILES} queries s", "speed-up", "hits")
    return as_table(header, rows, left=(0, 5)), faults


def _time_and_speed_up(seconds: float, cpu_seconds: float) -> tuple[str, str]:
    return f"{seconds:.2f}", f"{cpu_seconds / seconds:.1f}"


def _write_music(folder: Path) -> list[Melody]:
    """Write random tunes as ``0.wav``, ``1.wav`` and so on. Return a query from each, named by its number."""
    rng = np.random.default_rng(0)
    folder.mkdir()
    queries = []
    for number in range(_FILES):
        pitches = rng.integers(55, 72, _NOTES_IN_A_FILE)
        durations = rng.choice((0.2, 0.3, 0.5), _NOTES_IN_A_FILE)
        (folder / f"{number}.wav").write_bytes(_as_wav(pitches, durations))
        queries.append(_query_from(str(number), pitches, durations))
    return queries


def _as_wav(pitches: NDArray, durations: NDArray) -> bytes:
    """Play notes as a plain tone. ``pitches`` are MIDI numbers, and ``durations`` are seconds."""
    steps = np.round(durations / _STEP_SECONDS).astype(int)
    curve = np.repeat(pitches.astype(float), steps)
    times = np.arange(len(curve)) * _STEP_SECONDS
    blocks = list(stream_tone(PitchTrack(times, curve, _STEP_SECONDS), _RATE))
    return encode_wav(np.concatenate(blocks), _RATE)


def _query_from(name: str, pitches: NDArray, durations: NDArray) -> Melody:
    """Take a few notes from a third of the way into a tune, and put them in another key."""
    first = len(pitches) // 3
    chosen = slice(first, first + _NOTES_IN_A_QUERY)
    pairs = zip(pitches[chosen].tolist(), durations[chosen].tolist(), strict=True)
    notes = [Note((pitch + _TRANSPOSITION,), seconds) for pitch, seconds in pairs]
    return Melody(name, tuple(notes))


def _time_search(music: Path, queries: list[Melody], device: str, indexes: Path) -> _TimedSearch:
    """Index the music on one device, into a folder of its own under ``indexes``, and then search it there."""
    Collection(music / "0.wav", index=None, device=device).close()  # loads the network, which is not to be timed
    began = time.perf_counter()
    Collection(music, index=indexes / device.replace(":", ""), device=device).close()
    indexing_seconds = time.perf_counter() - began

    # Every device searches the CPU's features, since a GPU's own differ a little.
    with Collection(music, index=indexes / "cpu", device=device, **_PREFILTERED) as collection:
        collection.search(queries)  # loads the kernels
        began = time.perf_counter()
        hits = collection.search(queries, top=3)
        searching_seconds = time.perf_counter() - began
    return _TimedSearch(device, indexing_seconds, searching_seconds, hits)


def _fault(hits: Hits, cpu_hits: Hits) -> str | None:
    """Describe what is wrong with a device's hits, or return ``None`` if nothing is.

    Each query's best hit must be in the file that it was taken from, and the matches must be those of the CPU.
    """
    best_files: dict[str, str] = {}
    for hit in hits:
        best_files.setdefault(hit.query, Path(hit.file).stem)
    own_files = {str(number): str(number) for number in range(_FILES)}
    if best_files != own_files:
        return "a tune was missed"
    if _matched_places(hits) != _matched_places(cpu_hits):
        return "they differ from the CPU's"
    return None


def _matched_places(hits: Hits) -> list[tuple[str, str, float, float]]:
    return [(hit.query, hit.file, hit.start, hit.end) for hit in hits if hit.match]
