import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from unittest import mock

import psutil
import pytest
import torch

import melodyhmm
from melodyhmm.runtime import executors
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import LocalExecutor
from tests.sounds import TUNE, midi_bytes, note_events, tone, write_wav

pytestmark = pytest.mark.slow

PARENT_OF_A_BUSY_HELPER = """
import os, time
from melodyhmm.runtime.processes import start_helpers

helpers = start_helpers(1)
print(helpers.submit(os.getpid).result(), flush=True)
helpers.submit(time.sleep, 600)
time.sleep(600)
"""


def process_id(seconds):
    time.sleep(seconds)
    return os.getpid()


def results(pool, work, tasks):
    return [result for _, result in pool.as_finished("", work, tasks)]


def test_long_work_is_shared_with_a_process():
    with LocalExecutor().start(2) as pool, pool.in_processes(1000, 9) as workers:
        process_ids = set(results(workers, process_id, [0.1] * 9))
    assert len(process_ids - {os.getpid()}) == 1


def test_work_that_cannot_be_sent_stays_in_the_threads():
    lock = threading.Lock()
    with LocalExecutor().start(2) as pool, pool.in_processes(1000, 9) as workers:
        assert results(workers, lambda _: lock.locked(), range(9)) == [False] * 9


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
            assert sorted(results(pool, work, range(4))) == expected


def test_without_semaphores_the_threads_do_the_work(monkeypatch):
    no_semaphores = mock.Mock(side_effect=OSError(38, "Function not implemented"))
    monkeypatch.setattr("_multiprocessing.SemLock", no_semaphores)
    monkeypatch.setattr("loky.backend.synchronize._SemLock", no_semaphores)
    with LocalExecutor().start(2) as pool, pool.in_processes(1000, 9) as workers:
        assert set(results(workers, process_id, [0.01] * 9)) == {os.getpid()}


def test_a_helper_ends_with_its_killed_parent():
    command = [sys.executable, "-c", PARENT_OF_A_BUSY_HELPER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        helper = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    with suppress(psutil.NoSuchProcess):
        for _ in range(200):
            if helper.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        helper.kill()
        pytest.fail("the helper lives on")
