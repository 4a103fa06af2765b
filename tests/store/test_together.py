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

FOLDERS, KILLS = 3, 8


def tune(number):
    rng = random.Random(number)
    return [rng.randrange(55, 80) for _ in range(16)]


def first_hit(number, folder, index):
    query = " ".join(
        f"{['C', 'C#', 'D', 'D#', 'E', 'F', 'F#', 'G', 'G#', 'A', 'A#', 'B'][pitch % 12]}{pitch // 12 - 1}:1"
        for pitch in tune(number)
    )
    return Path(melodyhmm.search(query, folder, index=index, top=1, workers=1)[0].file).name


def work(seed, root):
    """Adds tunes, finds them, deletes others and prunes. A tune whose search has ended is marked as done."""
    rng = random.Random(seed)
    upkeep._MOST_SMALL_PACKS = 3  # so that merges are frequent
    while True:
        number, step = rng.randrange(10**9), rng.choice(["add", "add", "delete", "prune"])
        if step == "prune":
            with open_index(root / "index") as index:
                upkeep.prune(index)
            continue
        path = root / f"music{number % FOLDERS}" / f"{number}.mid"
        (root / path.name).write_bytes(midi_bytes(note_events(tune(number), [0.4] * 16)))
        (root / path.name).rename(path)
        assert first_hit(number, path.parent, root / "index") == path.name
        path.unlink() if step == "delete" else (root / f"{number}.done").touch()


@pytest.mark.skipif(os.name != "posix", reason="needs a fork server")
def test_nothing_is_lost_and_no_hit_is_wrong(tmp_path, monkeypatch):
    rng, context = random.Random(os.environ.get("STRESS_SEED", "0")), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["melodyhmm.api", __name__])
    for folder in range(FOLDERS):
        (tmp_path / f"music{folder}").mkdir()
        (tmp_path / f"music{folder}/{folder}.mid").write_bytes(midi_bytes(note_events(tune(folder), [0.4] * 16)))
    assert first_hit(0, tmp_path / "music0", tmp_path / "index") == "0.mid"  # compiles the kernels once

    def started():
        (process := context.Process(target=work, args=(rng.random(), tmp_path), daemon=True)).start()
        return process

    workers, deadline = [started() for _ in range(3)], time.monotonic() + 300
    try:
        for _ in range(KILLS):
            wanted = len(list(tmp_path.glob("*.done"))) + rng.randint(1, 6)
            while len(list(tmp_path.glob("*.done"))) < wanted:
                assert all(worker.is_alive() for worker in workers) and time.monotonic() < deadline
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
    done, extracted, extract = {int(path.stem) for path in tmp_path.glob("*.done")}, set(), recordings.extract
    monkeypatch.setattr(
        recordings, "extract", lambda own, *rest: extracted.update(int(p.stem) for p, _ in own) or extract(own, *rest)
    )
    for number in done:
        assert first_hit(number, tmp_path / f"music{number % FOLDERS}", tmp_path / "index") == f"{number}.mid"
    assert not done & extracted
