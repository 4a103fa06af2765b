"""What users copied from the first release: its configs, and the names of its trackers in their indexes."""

import re

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

import melodyhmm
from melodyhmm import config
from melodyhmm.moved import current_path
from tests.sounds import RATE, ROOT, TUNE, tone

RELEASED = ROOT / "tests/fixtures/configs-0.1.0"
TEXT = "".join(path.read_text() for path in RELEASED.rglob("*.yaml"))
CHOICES = [f"{path.parent.name}={path.stem}" for path in sorted(RELEASED.glob("*/*.yaml"))]
FINGERPRINTS = {
    "autocorrelation": "Autocorrelation-aede95e2946d",
    "constant_q": "ConstantQ-7963914c8e44",
    "hin": "HarmonicSalience-af39316b1038",
    "hsn": "HarmonicSalience-e55e8c04d98b",
    "lead": "LeadSalience-9fddcc2abddb",
    "narrowed_autocorrelation": "NarrowedAutocorrelation-d44eb5837149",
    "tolonen": "Tolonen-af88b401a027",
    "fft": "SpectrumFeatures-6132119400e0",
    "pitch": "PitchFeature-d0a430f8c1c1",
    "scale": "SpectrumFeatures-8511045d14dd",
}


@pytest.fixture
def released(monkeypatch):
    monkeypatch.setattr(config, "CONFIG_FOLDER", RELEASED)


@pytest.mark.parametrize("target", sorted(set(re.findall(r"_target_: (\S+)", TEXT))))
def test_every_released_target_is_still_its_class(target):
    assert get_object(current_path(target)).__name__ == target.rpartition(".")[2]


@pytest.mark.parametrize("choice", [choice for choice in CHOICES if not choice.startswith(("chance", "trainer"))])
def test_every_released_config_builds(choice, released):
    composed = config.compose("evaluate", [choice])
    assert isinstance(config.build(composed, "model"), melodyhmm.Model)
    assert hasattr(config.build(composed, "executor"), "start")
    assert "trainer" not in composed or hasattr(config.build(composed, "trainer"), "train")


def test_the_released_defaults_find_a_tune(released):
    hit = melodyhmm.search(TUNE, (tone(), RATE))[0]
    assert (hit.match, hit.start) == (True, pytest.approx(1, abs=0.1))


def test_old_targets_work_under_hydras_special_keys():
    node = {"_target_": "melodyhmm.models.tempo_chain.TempoLaw", "_partial_": True, "octaves": 0.5}
    assert config.build(OmegaConf.create({"law": node}), "law")().octaves == 0.5


@pytest.mark.parametrize(("name", "fingerprint"), FINGERPRINTS.items())
def test_an_index_still_knows_each_tracker(name, fingerprint):
    group = "tracker" if f"tracker={name}" in CHOICES else "features"
    assert config.build(config.compose("search", [f"{group}={name}"]), group).fingerprint == fingerprint
