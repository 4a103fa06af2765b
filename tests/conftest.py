import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from melodyhmm.cli import main
from melodyhmm.runtime import compiling, devices
from tests.sounds import ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
torch.set_num_threads(1)
pytest.register_assert_rewrite("tests.learning.gestures")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The default index, marks and record of exports must not be the developer's."""
    for kind in ("CACHE", "DATA", "STATE"):
        os.environ[f"XDG_{kind}_HOME"] = str(tmp_path_factory.mktemp(kind.lower()))


@pytest.fixture(autouse=True)
def fresh_devices(monkeypatch):
    """What one test found out about a device must not reach the next."""
    monkeypatch.setattr(devices, "_faults", {})
    monkeypatch.setattr(devices, "_warned", set())
    monkeypatch.setattr(compiling._notice, "is_given", True)


@pytest.fixture
def shared() -> Path:
    if not (folder := ROOT.parent / "shared").is_dir():
        pytest.skip("the folder of real recordings, ../shared, is absent")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, and gives its status, output and errors."""
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
