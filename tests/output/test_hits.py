import dataclasses
import pickle

import pytest
from matplotlib.figure import Figure

import melodyhmm
from tests.sounds import RATE, TUNE, tone, write_wav


def test_a_hit_plots_itself_and_gives_its_samples():
    hit = melodyhmm.search(TUNE, (tone(), RATE))[0]
    samples, rate = hit.samples(RATE)
    assert samples == pytest.approx(tone()[round(hit.start * rate) : round(hit.end * rate)], abs=2e-3)
    assert len(hit.plot(Figure().add_subplot()).patches) == 8


def test_a_hit_that_was_copied_or_rebuilt_still_sounds(tmp_path):
    hit = melodyhmm.search(TUNE, write_wav(tmp_path / "a.wav"))[0]
    rebuilt = melodyhmm.Hit(**hit.to_dict() | {"notes": hit.notes})
    for other in (rebuilt, pickle.loads(pickle.dumps(hit)), dataclasses.replace(hit)):
        assert other == hit
        assert other.samples()[0] == pytest.approx(hit.samples()[0])
