import json
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import melodyhmm
from melodyhmm.config import as_override, compose
from melodyhmm.open_collection import OpenCollection
from melodyhmm.runtime import cluster as clusters
from melodyhmm.runtime.cluster import DaskExecutor
from melodyhmm.store.workspace import open_workspace
from tests.sounds import TUNE, tone, write_wav

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")


@pytest.fixture
def music(tmp_path):
    for number in range(14):
        write_wav(tmp_path / f"music/{number}.wav", tone(shift=number - 7, stretch=0.8 + number / 30, before=number))
    return tmp_path / "music"


@pytest.fixture
def cluster(tmp_path):
    """Start a cluster, and give its scheduler's address and its two workers' processes."""
    info = tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(info),
    ]
    worker = ["worker", "--nthreads", "1", "--no-nanny"]
    commands = [["scheduler", "--port", "0"], worker, worker]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words, *common], cwd=tmp_path, stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        with distributed.Client(scheduler_file=str(info), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads(info.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_hits_even_if_a_worker_is_killed(cluster, music, tmp_path):
    address, workers = cluster
    local = melodyhmm.search(TUNE, music, index=None)

    def kill_midway(stage, done, total):
        if stage == "Indexing" and done >= 3:
            workers[0].kill()
            time.sleep(0.1)

    config = compose(
        "search", ["executor=dask", as_override("executor.address", address), as_override("index", tmp_path / "index")]
    )
    with OpenCollection(music, config, None, kill_midway) as collection:
        assert collection.search(TUNE) == local
    assert [worker.poll() is None for worker in workers] == [False, True]


def test_with_no_address_a_local_cluster_is_started(music):
    command = [
        sys.executable,
        "-m",
        "melodyhmm",
        "search",
        f"query={TUNE}",
        f"collection={music}",
        "executor=dask",
        "workers=1",
        "format=json",
    ]
    result = subprocess.run(command, capture_output=True, check=True)
    assert json.loads(result.stdout) == melodyhmm.search(TUNE, music).to_dict()


@contextmanager
def threaded_cluster(**settings):
    quiet = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **quiet, **settings) as cluster:
        yield cluster


def name_of_worker(seconds):
    time.sleep(seconds)
    return distributed.get_worker().name


def test_workers_that_join_later_get_work():
    with threaded_cluster() as cluster, DaskExecutor(cluster.scheduler_address).start(None) as pool:
        cluster.scale(12)
        assert len({name for _, name in pool.as_finished("", name_of_worker, [0.25] * 200)}) == 12


def test_paused_workers_are_an_error(monkeypatch):
    monkeypatch.setattr(clusters, "_PAUSED_SECONDS", 2.5)
    with (
        threaded_cluster(memory_limit="50MB") as cluster,
        pytest.raises(melodyhmm.InputError, match="paused every worker"),
        DaskExecutor(cluster.scheduler_address).start(None) as pool,
    ):
        list(pool.as_finished("", name_of_worker, [0.5] * 100))


def test_dying_workers_are_an_error():
    with (
        threaded_cluster() as cluster,
        pytest.raises(melodyhmm.InputError, match="want of memory"),
        DaskExecutor(cluster.scheduler_address).start(None),
    ):
        raise distributed.KilledWorker("task", None, 3)


def test_a_local_cluster_fits_the_memory(monkeypatch, caplog):
    monkeypatch.setattr(clusters, "workers_that_fit", lambda: 3)
    started = clusters._local_cluster(SimpleNamespace(LocalCluster=dict), 16)
    assert (started["n_workers"], started["memory_limit"]) == (3, 0)
    assert "only 3 of 16" in caplog.text


def device_of_worker(device, seconds):
    time.sleep(seconds)
    return str(device)


@pytest.mark.parametrize(("on_client", "on_workers", "expected"), [(0, 2, {"cuda:0", "cuda:1"}), (1, 0, {"cpu"})])
def test_each_worker_chooses_its_own_device(on_client, on_workers, expected, monkeypatch):
    def gpus():
        return on_client if threading.current_thread() is threading.main_thread() else on_workers

    monkeypatch.setattr(torch.cuda, "device_count", gpus)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus() > 0)
    with threaded_cluster() as cluster:
        cluster.scale(2)
        cluster.wait_for_workers(2)
        with open_workspace(None, "auto", None, DaskExecutor(cluster.scheduler_address)) as workspace:
            work = partial(workspace.placement.run, device_of_worker)
            assert {device for _, device in workspace.pool.as_finished("", work, [0.2] * 10)} == expected
