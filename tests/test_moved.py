"""What users copied from each release: its configs, and the names of its trackers in their indexes."""

import importlib
import re

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

import melodyhmm
from melodyhmm import config
from melodyhmm.align.tempo import Ornaments
from melodyhmm.moved import current_path
from melodyhmm.searching.models.base import StagedModel
from tests.sounds import RATE, ROOT, TUNE, tone

pytestmark = pytest.mark.slow

RELEASES = sorted((ROOT / "tests/fixtures").glob("configs-*"))
TEXT = "".join(path.read_text() for release in RELEASES for path in release.rglob("*.yaml"))
# A file that several releases have word for word is built once.
FILES = {
    (path.parent.name, path.stem, path.read_text()): release.name
    for release in RELEASES
    for path in sorted(release.glob("*/*.yaml"))
}
CHOICES = [
    (release, f"{group}={name}") for (group, name, _), release in FILES.items() if group not in ("chance", "trainer")
]
FINGERPRINTS = {
    "autocorrelation": "Autocorrelation-aede95e2946d",
    "constant_q": "ConstantQ-7963914c8e44",
    "hin": "HarmonicSalience-af39316b1038",
    "hsn": "HarmonicSalience-e55e8c04d98b",
    "lead": "LeadSalience-9fddcc2abddb",
    "narrowed_autocorrelation": "NarrowedAutocorrelation-d44eb5837149",
    "tolonen": "Tolonen-af88b401a027",
    "voices": "VoicesSalience-ae046f344609",
    "fft": "SpectrumFeatures-6132119400e0",
    "pitch": "PitchFeature-d0a430f8c1c1",
    "scale": "SpectrumFeatures-8511045d14dd",
}


@pytest.fixture
def released(release, monkeypatch):
    monkeypatch.setattr(config.composing, "CONFIG_FOLDER", ROOT / "tests/fixtures" / release)


@pytest.mark.parametrize("target", sorted(set(re.findall(r"_target_: (\S+)", TEXT))))
def test_every_released_target_is_still_a_class(target):
    assert isinstance(get_object(current_path(target)), type)


@pytest.mark.parametrize(("release", "choice"), CHOICES)
def test_every_released_config_builds(choice, released):
    composed = config.compose("evaluate", [choice])
    assert isinstance(config.build(composed, "model"), StagedModel)
    assert hasattr(config.build(composed, "executor"), "start")
    assert "trainer" not in composed or hasattr(config.build(composed, "trainer"), "train")


@pytest.mark.parametrize("release", [release.name for release in RELEASES])
def test_the_released_defaults_find_a_tune(released):
    hit = melodyhmm.search(TUNE, (tone(), RATE))[0]
    assert (hit.match, hit.start) == (True, pytest.approx(1, abs=0.1))


# The tempo model's defaults that differ from those that the released config spells out.
RETUNED = {
    "ornaments=None": f"ornaments={Ornaments()}",
    "shortlist=40, surroundings=0.6": "shortlist=10, surroundings=0.7",
    "fewest=600": "fewest=1300",
}


@pytest.mark.parametrize("choice", ["model=auto", "model=note_alignment", "model=tempo_fixed", "model=vdhmm_strict"])
def test_the_classes_defaults_are_the_released_values(choice, monkeypatch):
    def built():
        """Without what a config adds to the classes' defaults: the tracker, a null model and the index of runs."""
        text = repr(config.build(config.compose("search", [choice, "tracker=voices"]), "model"))
        return re.sub(r"Chance\(.*?reach=[\d.]+\)|RunIndex\(.*?\)\)", "None", text)

    ours = built()
    monkeypatch.setattr(config.composing, "CONFIG_FOLDER", ROOT / "tests/fixtures/configs-fcc4bdc")
    released = built()
    if choice != "model=tempo_fixed":  # the paper's variants keep their values
        for old, new in RETUNED.items():
            released = released.replace(old, new)
    assert released == ours


def test_the_bases_of_users_models_are_at_their_released_path():
    released = importlib.import_module("melodyhmm.models.base")
    assert (released.StagedModel, released.Model) == (StagedModel, melodyhmm.Model)


def test_released_keys_reach_their_settings():
    overrides = ["model.audio.sieve.places_an_hour=7", "model.audio.judge=null", "model.midi.verifier.sieve=null"]
    model = config.build(config.compose("search", overrides), "model")
    assert (model.audio.prefilter.candidates_an_hour, model.audio.prefilter.fewest) == (7, 1300)
    assert model.audio.reranker is model.midi.verifier.prefilter is None


def test_old_targets_work_under_hydras_special_keys():
    node = {"_target_": "melodyhmm.models.tempo_chain.TempoLaw", "_partial_": True, "octaves": 0.5}
    assert config.build(OmegaConf.create({"law": node}), "law")().octaves == 0.5


@pytest.mark.parametrize(("name", "fingerprint"), FINGERPRINTS.items())
def test_an_index_still_knows_each_tracker(name, fingerprint):
    group = "features" if name in ("fft", "pitch", "scale") else "tracker"
    assert config.build(config.compose("search", [f"{group}={name}"]), group).fingerprint == fingerprint
