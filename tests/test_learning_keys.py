"""The keys that say how a classifier learns reach its trainer, and the user's own network reaches every loader."""

import sys
from functools import partial
from pathlib import Path

import pytest
from torch import nn

import melodyhmm
from melodyhmm import api, jobs
from melodyhmm.config import compose, composing, configure, network_of
from melodyhmm.learning import model
from melodyhmm.learning.examples import Layout
from melodyhmm.learning.network_training import Learning
from melodyhmm.tasks import label
from tests.sounds import ROOT, midi_bytes

CLASSIFIER = ROOT / "tests/fixtures/classifier-v3.safetensors"
TARGET = f"{__name__}.Wide"
KEYS = {"unlabelled": "none", "labels_a_class": 3, "inputs": "mel", "learning_rate": 0.002, "steps": 7}


class Wide(nn.Sequential):
    def __init__(self, inputs, outputs, width=4):
        super().__init__(nn.Linear(inputs, width), nn.Linear(width, outputs))


def width_of(maker):
    return maker(inputs=2, outputs=3)[0].out_features


def settings_of(trainer):
    return {key: (vars(trainer.layout) | vars(trainer.learning))[key] for key in KEYS}


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_the_keys_reach_the_trainer(command):
    trainer = jobs.trainer_for(compose(command, [f"{key}={given}" for key, given in KEYS.items()]))
    assert settings_of(trainer) == KEYS
    usual = jobs.trainer_for(compose(command, []))
    assert (usual.layout, usual.learning) == (Layout(), Learning())


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_the_keywords_reach_the_trainer(command, monkeypatch):
    monkeypatch.setattr(jobs, command, lambda _, config, tracker: jobs.trainer_for(config, tracker))
    trainer = getattr(melodyhmm, command)("examples", network=partial(Wide, width=9), **KEYS)
    assert settings_of(trainer) == KEYS
    assert width_of(trainer.learning.network) == 9


def test_a_key_leaves_the_trainers_other_settings():
    trainer = jobs.trainer_for(compose("train", ["trainer.learning.learning_rate=0.5", "steps=7"]))
    assert (trainer.learning.learning_rate, trainer.learning.steps) == (0.5, 7)


def test_a_released_trainer_takes_the_keys(tmp_path, monkeypatch):
    released = ROOT / "tests/fixtures/configs-32ff0fd"
    (tmp_path / "trainer").mkdir()
    (tmp_path / "trainer/mine.yaml").write_text((released / "trainer/vdhmm.yaml").read_text())
    words = ["trainer=mine", *(f"{key}={given}" for key, given in KEYS.items())]
    assert settings_of(jobs.trainer_for(compose("train", words, str(tmp_path)))) == KEYS
    monkeypatch.setattr(composing, "CONFIG_FOLDER", released)
    assert jobs.trainer_for(compose("train", [])).learning.network is None


@pytest.mark.parametrize("word", ["inputs=mel", "steps=5", "learning_rate=0.1", f"network._target_={TARGET}"])
@pytest.mark.parametrize("choice", ["model=vdhmm_strict", "model=note_hmm"])
def test_a_model_without_networks_refuses_their_keys(choice, word):
    with pytest.raises(melodyhmm.InputError, match=f"^{word[:5]}.* this model's trainer has none"):
        jobs.trainer_for(compose("train", [choice, word]))


def test_a_search_set_warns_of_the_keys(tmp_path, caplog):
    for name in ("midi/a.mid", "queries/q.mid"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(midi_bytes())
    (tmp_path / "truth.csv").write_text("query,file\nq,a\n")
    melodyhmm.evaluate(tmp_path, inputs="mel", network=Wide)
    assert [message.partition("=")[0] for message in caplog.messages] == ["inputs", "network"]


@pytest.mark.parametrize(
    ("words", "width"),
    [
        (f"network._target_={TARGET}", 4),
        (f"network={TARGET}", 4),
        (f"network._target_={TARGET} network.width=64", 64),
        (f"+network.width=64 network._target_={TARGET}", 64),
        (f"network._target_={TARGET} network.width=${{folds}} +network._partial_=true", 5),
    ],
)
def test_the_ways_to_name_a_network(words, width):
    maker = network_of(compose("train", words.split()))
    assert maker.func is Wide
    assert width_of(maker) == width


def test_a_class_takes_dotted_arguments():
    assert width_of(network_of(configure("train", {"network": Wide, "network.width": 6})[0])) == 6


def test_a_network_in_the_users_configs(tmp_path):
    (tmp_path / "network").mkdir()
    (tmp_path / "network/wide.yaml").write_text(f"_target_: {TARGET}\nwidth: 7\n")
    assert width_of(network_of(compose("label", ["network=wide"], str(tmp_path)))) == 7


def test_a_module_in_the_working_folder_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    Path("beside_me.py").write_text("def make(inputs, outputs):\n    return inputs + outputs\n")
    assert network_of(compose("train", ["network._target_=beside_me.make"]))(inputs=2, outputs=3) == 5
    del sys.modules["beside_me"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("network.width=3", "name its class"),
        ("network._target_=no_such_module.Net", "cannot import no_such_module.Net: ModuleNotFoundError"),
        (f"network._target_={TARGET} network.widht=3", "widht"),
        ("network._target_=torch.nn.Linear", "must take inputs=, outputs="),
    ],
)
def test_a_bad_network_gets_one_line(cli, words, message):
    status, _, error = cli("train", "examples=.", "output=out.safetensors", *words.split())
    assert (status, error.count("\n")) == (2, 1)
    assert message in error


def test_a_module_that_is_already_made_is_refused():
    for call in (partial(melodyhmm.train, "examples"), partial(melodyhmm.load, CLASSIFIER)):
        with pytest.raises(melodyhmm.InputError, match="not an instance of Wide"):
            call(network=Wide(2, 3))


class Loading(Exception):
    """Carries the network that a loader was given."""


def test_every_loader_gets_the_network(cli, monkeypatch):
    def load_classifier(path, tracker, network):
        raise Loading(network)

    def width_loaded(call, *arguments, **keywords):
        with pytest.raises(Loading) as loading:
            call(*arguments, **keywords)
        return width_of(loading.value.args[0])

    for module in (api, label, model):
        monkeypatch.setattr(module, "load_classifier", load_classifier)
    Path("a.mid").write_bytes(midi_bytes())
    words = (f"network._target_={TARGET}", "network.width=8")
    for command in ("label", "search"):
        assert width_loaded(cli, command, f"query={CLASSIFIER}", "collection=a.mid", *words) == 8
    assert width_loaded(cli, "classify", f"classifier={CLASSIFIER}", "clips=a.mid", *words) == 8
    assert width_of(network_of(compose("serve", words))) == 8
    assert width_loaded(melodyhmm.load, CLASSIFIER, network=Wide) == 4
    for call in (melodyhmm.label, melodyhmm.search):
        assert width_loaded(call, CLASSIFIER, "a.mid", network=Wide) == 4
    with melodyhmm.Collection("a.mid", network=Wide) as music:
        for call in (music.label, music.search):
            assert width_loaded(call, CLASSIFIER) == 4
            assert width_loaded(call, CLASSIFIER, model="tempo") == 4
            assert width_loaded(call, CLASSIFIER, network=partial(Wide, width=5)) == 5
