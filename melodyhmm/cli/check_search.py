"""``melodyhmm check``: a small whole search on each device, against the CPU's."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from melodyhmm.collection import Collection
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.pitch_tracks import PitchTrack, stream_tone
from melodyhmm.io.scratch import temporary_folder
from melodyhmm.melody import Melody, Note
from melodyhmm.output.hits import Hits
from melodyhmm.output.text import as_table

_RATE, _STEP_SECONDS = 16_000, 0.01
_FILES, _NOTES_IN_A_FILE, _NOTES_IN_A_QUERY = 20, 100, 12
_PREFILTERED: dict[str, Any] = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 100}


def _write_music(folder: Path) -> list[Melody]:
    """Random tunes, and a query from the middle of each."""
    rng, queries = np.random.default_rng(0), []
    folder.mkdir()
    for number in range(_FILES):
        pitches, seconds = rng.integers(55, 72, _NOTES_IN_A_FILE), rng.choice((0.2, 0.3, 0.5), _NOTES_IN_A_FILE)
        curve = np.repeat(pitches.astype(float), np.round(seconds / _STEP_SECONDS).astype(int))
        tone = stream_tone(PitchTrack(np.arange(len(curve)) * _STEP_SECONDS, curve, _STEP_SECONDS), _RATE)
        (folder / f"{number}.wav").write_bytes(encode_wav(np.concatenate(list(tone)), _RATE))
        notes = [Note((pitch + 3.0,), length) for pitch, length in zip(pitches.tolist(), seconds.tolist(), strict=True)]
        queries.append(Melody(str(number), tuple(notes[len(notes) // 3 :][:_NOTES_IN_A_QUERY])))
    return queries


def _rows(folder: Path, devices: list[torch.device]) -> Iterator[tuple[str, ...]]:
    """All devices search the CPU's features, since a GPU's own differ a little."""
    queries, on_cpu = _write_music(music := folder / "music"), None
    for device in map(str, devices):
        Collection(music / "0.wav", index=None, device=device).close()  # loads the network
        began = time.perf_counter()
        Collection(music, index=folder / device.replace(":", ""), device=device).close()
        indexing = time.perf_counter() - began
        with Collection(music, index=folder / "cpu", device=device, **_PREFILTERED) as opened:
            opened.search(queries)
            began = time.perf_counter()
            hits, searching = opened.search(queries, top=3), time.perf_counter() - began
        on_cpu = on_cpu or (hits, indexing, searching)
        times = (f"{indexing:.2f}", f"{on_cpu[1] / indexing:.1f}", f"{searching:.2f}", f"{on_cpu[2] / searching:.1f}")
        yield device, *times, _fault(hits, on_cpu[0]) or "right"


def _fault(hits: Hits, expected: Hits) -> str | None:
    best = {hit.query: Path(hit.file).stem for hit in reversed(hits)}
    if best != {str(number): str(number) for number in range(_FILES)}:
        return "a tune was missed"
    places = [[(hit.query, hit.file, hit.start, hit.end) for hit in own if hit.match] for own in (hits, expected)]
    return None if places[0] == places[1] else "they differ from the CPU's"


def check_search(devices: list[torch.device]) -> tuple[str, int]:
    """A table, and the number of faults in it. The CPU must be the first of the devices."""
    with temporary_folder() as folder:
        rows = list(_rows(folder, devices))
    header = ("device", "indexing s", "speed-up", f"{_FILES} queries s", "speed-up", "hits")
    return as_table(header, rows, left=(0, 5)), sum(row[-1] != "right" for row in rows)
