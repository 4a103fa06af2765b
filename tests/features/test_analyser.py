import numpy as np
import pytest
import torch

from melodyhmm.features.analyser import forerunner_of
from tests.features.trackers.built import tracker
from tests.sounds import tone


@pytest.mark.parametrize("name", ["lead", "voices", "narrowed_autocorrelation"])
def test_streaming_equals_one_pass(name):
    own = tracker(name)
    samples = np.tile(tone(rate=own.sample_rate), 9)
    samples += np.random.default_rng(0).normal(0, 0.002, len(samples)).astype(np.float32)
    with torch.no_grad():
        whole = own.analyse(torch.tensor(samples)[None])["pitch"][0]
    assert np.isclose(own.run(np.array_split(samples, 37))["pitch"], whole, atol=0.02, equal_nan=True).mean() > 0.995


def test_sharing_a_recording_between_cores_changes_nothing():
    blocks = np.array_split(np.tile(tone(), 11), 9)
    alone, shared = (tracker("voices").run(blocks, cores=cores) for cores in (1, 3))
    np.testing.assert_equal(shared, alone)
    assert shared["seconds"] == pytest.approx(11 * 5.0)


def test_digital_silence_is_analysed_once_and_gives_what_it_always_did(monkeypatch):
    own = tracker("voices")
    calls = []
    samples = np.r_[np.zeros(60 * own.sample_rate, np.float32), tone()]
    analyse = type(own).analyse
    monkeypatch.setattr(type(own), "analyse", lambda *given: calls.append(1) or analyse(*given))
    quick = own.run([samples])
    quick_calls = len(calls)
    monkeypatch.setattr(
        type(own), "_analyse_unless_silent", lambda self, on, _, chunks: self._analyse_batch(on, chunks)
    )
    np.testing.assert_equal(quick, own.run([samples]))
    assert quick_calls < len(calls) - quick_calls


def test_only_the_default_tracker_has_a_forerunner():
    assert forerunner_of(tracker("real_voices")).fingerprint == tracker("voices").fingerprint
    assert forerunner_of(tracker("voices")) is None
