import json
import subprocess
import sys
import time

import pytest

import melodyhmm
from melodyhmm import jobs
from melodyhmm.config import as_override, compose
from tests.sounds import TUNE, tone, write_wav

distributed = pytest.importorskip("distributed")


@pytest.fixture
def music(tmp_path):
    for number in range(14):
        write_wav(tmp_path / f"music/{number}.wav", tone(shift=number - 7, stretch=0.8 + number / 30, before=number))
    return tmp_path / "music"


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two workers' processes."""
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
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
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
        if stage == "Indexing" and done == 5:
            workers[0].kill()
            time.sleep(0.1)

    config = compose(
        "search", ["executor=dask", as_override("executor.address", address), as_override("index", tmp_path / "index")]
    )
    with jobs.workspace_for(config, kill_midway) as workspace:
        assert jobs.Searcher(config, workspace).find_hits(TUNE, music) == local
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
