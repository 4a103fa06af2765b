"""Indexers, searches, prunes and kills, at random on one index. ``STRESS_SEED`` gives another run."""

import multiprocessing
import os
import random
import time
from pathlib import Path

import pytest

import melodyhmm
from melodyhmm.store import recordings, upkeep
from melodyhmm.store.folder import open_index
from tests.sounds import midi_bytes, note_events

pytestmark = pytest.mark.slow

FOLDERS = 3
KILLS = 8
NOTE_NAMES = ["C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B"]


def tune(number):
    """Give the pitches of a random tune, which are always the same for one number."""
    rng = random.Random(number)
    return [rng.randrange(55, 80) for _ in range(16)]


def tune_as_midi(number):
    return midi_bytes(note_events(tune(number), [0.4] * 16))


def first_hit(number, folder, index):
    """Search a folder for a tune, and give the name of the best file."""
    query = " ".join(f"{NOTE_NAMES[pitch % 12]}{pitch // 12 - 1}:1" for pitch in tune(number))
    hits = melodyhmm.search(query, folder, index=index, top=1, workers=1)
    return Path(hits[0].file).name


def done_tunes(root):
    return {int(path.stem) for path in root.glob("*.done")}


def work(seed, root):
    """Add tunes, find them, delete some and prune, for ever. A tune whose search has ended is marked as done."""
    rng = random.Random(seed)
    upkeep._MOST_SMALL_PACKS = 3  # so that merges are frequent
    while True:
        number = rng.randrange(10**9)
        step = rng.choice(["add", "add", "delete", "prune"])
        if step == "prune":
            with open_index(root / "index") as index:
                upkeep.prune(index)
            continue
        path = root / f"music{number % FOLDERS}" / f"{number}.mid"
        (root / path.name).write_bytes(tune_as_midi(number))
        (root / path.name).rename(path)
        assert first_hit(number, path.parent, root / "index") == path.name
        if step == "delete":
            path.unlink()
        else:
            (root / f"{number}.done").touch()


@pytest.mark.skipif(os.name != "posix", reason="needs a fork server")
def test_nothing_is_lost_and_no_hit_is_wrong(tmp_path, monkeypatch):
    """Kill workers at random moments, and then find every finished tune without extracting it again."""
    rng = random.Random(os.environ.get("STRESS_SEED", "0"))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["melodyhmm.api", __name__])
    for folder in range(FOLDERS):
        (tmp_path / f"music{folder}").mkdir()
        (tmp_path / f"music{folder}/{folder}.mid").write_bytes(tune_as_midi(folder))
    assert first_hit(0, tmp_path / "music0", tmp_path / "index") == "0.mid"  # compiles the kernels once

    def started():
        process = context.Process(target=work, args=(rng.random(), tmp_path), daemon=True)
        process.start()
        return process

    workers = [started() for _ in range(3)]
    deadline = time.monotonic() + 300
    try:
        for _ in range(KILLS):
            wanted = len(done_tunes(tmp_path)) + rng.randint(1, 6)
            while len(done_tunes(tmp_path)) < wanted:
                assert all(worker.is_alive() for worker in workers)
                assert time.monotonic() < deadline
                time.sleep(rng.uniform(0, 0.1))
            workers.pop(rng.randrange(len(workers))).kill()
            workers.append(started())
        assert all(worker.is_alive() for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.join()
    with open_index(tmp_path / "index") as index:
        upkeep.prune(index)

    extract = recordings.extract
    extracted = set()

    def noting_extract(sources, *rest):
        extracted.update(int(path.stem) for path, _ in sources)
        return extract(sources, *rest)

    monkeypatch.setattr(recordings, "extract", noting_extract)
    done = done_tunes(tmp_path)
    for number in done:
        assert first_hit(number, tmp_path / f"music{number % FOLDERS}", tmp_path / "index") == f"{number}.mid"
    assert not done & extracted
