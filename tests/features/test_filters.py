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


@pytest.mark.parametrize(("bins", "bands", "rate"), [(257, 48, 16_000), (1025, 20, 44_100)])
def test_the_plain_mel_filters_agree_with_torchaudio(bins, bands, rate, break_torchaudio):
    functional = filters.torchaudio_functional()
    if functional is None:
        pytest.skip("torchaudio cannot be loaded")
    expected = functional.melscale_fbanks(bins, 0.0, rate / 2, bands, rate, norm=None, mel_scale="htk")
    break_torchaudio()
    torch.testing.assert_close(filters.mel_filters(bins, bands, rate), expected, atol=1e-4, rtol=0)


def test_the_plain_mel_filters_are_triangles_on_htks_scale(break_torchaudio):
    break_torchaudio()
    corners = 700 * (10 ** (np.linspace(0, 2595 * np.log10(1 + 8000 / 700), 50) / 2595) - 1)
    expected = [np.interp(np.linspace(0, 8000, 257), corners[band : band + 3], [0, 1, 0]) for band in range(48)]
    np.testing.assert_allclose(filters.mel_filters(257, 48, 16_000).T, expected, atol=1e-4)
