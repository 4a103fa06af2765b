import pytest

import melodyhmm
from melodyhmm.config import build, compose
from melodyhmm.config_files import CONFIG_FOLDER

GROUPS = ("experiment", "executor", "features", "frontend", "model", "tracker")


@pytest.mark.parametrize(
    "choice", [f"{group}={path.stem}" for group in GROUPS for path in sorted((CONFIG_FOLDER / group).glob("*.yaml"))]
)
def test_every_config_builds(choice):
    config = compose("evaluate", [choice])
    assert isinstance(build(config, "model"), melodyhmm.Model)
    assert hasattr(build(config, "executor"), "start")
    assert "trainer" not in config or hasattr(build(config, "trainer"), "train")
