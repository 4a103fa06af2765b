import builtins

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.cli.check import describe_machine
from melodyhmm.features import filters
from tests.sounds import RATE, TUNE, tone


@pytest.fixture
def break_torchaudio(monkeypatch):
    def importing(name, *rest, original=builtins.__import__, **keywords):
        if name.startswith("torchaudio"):
            raise OSError("undefined symbol")
        return original(name, *rest, **keywords)

    def apply():
        monkeypatch.setattr(builtins, "__import__", importing)
        filters.torchaudio_functional.cache_clear()

    yield apply
    filters.torchaudio_functional.cache_clear()


def test_the_stand_ins_agree_with_torchaudio(break_torchaudio):
    samples = torch.as_tensor(np.random.default_rng(0).uniform(-0.2, 0.2, (2, 5000)))

    def results():
        passed = [filters.biquad(samples, RATE, hz, passes_high) for hz in (70, 4000) for passes_high in (True, False)]
        return [*passed, filters.short_time_spectrum(samples, torch.hann_window(200).double(), 50, 256)]

    expected = results()
    break_torchaudio()
    torch.testing.assert_close(results(), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("tracker", ["voices", "tolonen"])
def test_a_search_goes_on_and_only_check_says_so(tracker, break_torchaudio, caplog):
    break_torchaudio()
    assert melodyhmm.search(TUNE, (tone(), RATE), tracker=tracker)[0].start == pytest.approx(1, abs=0.1)
    assert "torchaudio" not in caplog.text
    assert "torchaudio cannot be loaded" in describe_machine([torch.device("cpu")])
