import os
import threading
import time
from functools import partial

import torch

import melodyhmm
from melodyhmm.runtime import executors
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import LocalExecutor
from tests.sounds import TUNE, midi_bytes, note_events, tone, write_wav


def process_id(seconds):
    time.sleep(seconds)
    return os.getpid()


def test_long_work_is_shared_with_a_process():
    with LocalExecutor().start(2) as pool, pool.in_processes(1000, 9) as workers:
        assert len({own for _, own in workers.as_finished("", process_id, [0.1] * 9)} - {os.getpid()}) == 1


def test_work_that_cannot_be_sent_stays_in_the_threads():
    lock = threading.Lock()
    with LocalExecutor().start(2) as pool, pool.in_processes(1000, 9) as workers:
        assert [own for _, own in workers.as_finished("", lambda _: lock.locked(), range(9))] == [False] * 9


def test_processes_give_the_hits_of_threads(tmp_path, monkeypatch):
    for number in range(4):
        write_wav(tmp_path / f"{number}.wav", tone(shift=number))
        (tmp_path / f"{number}.mid").write_bytes(midi_bytes(note_events(start=number)))
    expected = melodyhmm.search(TUNE, tmp_path, index=None, workers=1)
    monkeypatch.setattr(executors, "_SECONDS_A_HELPER", 1e-6)
    assert melodyhmm.search(TUNE, tmp_path, index=None, workers=2) == expected


def test_threads_share_out_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    together = threading.Barrier(4)

    def device_of(device, _):
        together.wait(60)
        return device.index

    with LocalExecutor().start(4) as pool:
        for name, expected in (("auto", [0, 0, 1, 1]), ("cuda:1", [1] * 4)):
            work = partial(Placement(name).run, device_of)
            assert sorted(own for _, own in pool.as_finished("", work, range(4))) == expected
