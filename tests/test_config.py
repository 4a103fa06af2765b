import pytest
from omegaconf import OmegaConf

import melodyhmm
from melodyhmm.config import build, compose
from melodyhmm.config.defaults import _class_defaults
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.searching.models.base import StagedModel
from tests.sounds import EXAMPLES

GROUPS = ("experiment", "executor", "features", "frontend", "model", "tracker")


@pytest.mark.parametrize(
    "choice", [f"{group}={path.stem}" for group in GROUPS for path in sorted((CONFIG_FOLDER / group).glob("*.yaml"))]
)
def test_every_config_builds(choice):
    config = compose("evaluate", [choice])
    assert isinstance(build(config, "model"), StagedModel)
    assert hasattr(build(config, "executor"), "start")
    assert "trainer" not in config or hasattr(build(config, "trainer"), "train")


def repeated_defaults(node):
    defaults = _class_defaults(node.get("_target_", ""))
    for key, value in node.items():
        if isinstance(value, dict):
            yield from repeated_defaults(value)
        elif key in defaults and defaults[key] == value:
            yield key


def test_no_default_stands_in_a_class_and_in_a_file_too():
    paths = [path for path in CONFIG_FOLDER.glob("*/*.yaml") if path.parent.name != "chance"]
    found = {path: list(repeated_defaults(OmegaConf.to_container(OmegaConf.load(path)))) for path in paths}
    assert len(found) > 30
    assert {name: keys for name, keys in found.items() if keys} == {}


def test_a_setting_that_only_its_class_has_can_be_set_shown_and_swept(cli):
    model = build(compose("search", ["model=tempo", "model.tempo.move_cost=3", "tracker.hold=0.5"]), "model")
    assert (model.tempo.move_cost, model.unknown_tempo.move_cost, model.unknown_tempo.octaves) == (3, 3, 2)
    assert model.tracker.hold == 0.5
    assert "weight_exponent: 0.5" in cli("search", "--cfg", "job")[1]
    with pytest.raises(melodyhmm.InputError, match=r"did you mean model\.audio\.shortlist"):
        compose("search", ["model.audio.shortlst=3"])
    words = ("query=C4 E4 G4 D4", f"collection={EXAMPLES / 'ode_to_joy.mid'}", "model.midi.shortlist=1,2")
    status, out, _ = cli("search", "--multirun", *words)
    assert (status, out.count("result.table")) == (0, 2)
