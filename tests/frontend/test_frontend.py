import numpy as np
import pytest
import torch

from melodyhmm.config import build, compose
from melodyhmm.frontend.bands import SPECTRUM_BANDS, power_spectrum
from melodyhmm.frontend.lead_network import LeadNetwork
from melodyhmm.frontend.quantiser import Quantiser
from melodyhmm.frontend.transcription import transcribe, without_octave_slips
from tests.sounds import PITCHES, SECONDS, tone

TRACKERS = ["lead", "tolonen", "narrowed_autocorrelation", "constant_q", "autocorrelation", "hsn", "hin"]


def tracker(name):
    return build(compose("search", [f"tracker={name}"]), "tracker")


@pytest.mark.parametrize("name", TRACKERS)
def test_a_tracker_hears_quarter_tones_and_silence(name):
    own, pitches = tracker(name), [48, 55.5, 63, 70.5, 79]
    features = own.run([tone(pitches, [0.5] * 5, rate=own.sample_rate)])
    middles = np.round((1.25 + 0.5 * np.arange(5)) / own.frame_seconds).astype(int)
    assert features["pitch"][middles] == pytest.approx(pitches, abs=0.2)
    assert np.isnan(features["pitch"][:10]).all()
    assert features["seconds"] == pytest.approx(4.3, abs=1e-3)


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("length", [0, 1, 500])
def test_tiny_silent_inputs(name, length):
    assert np.isnan(tracker(name).run([np.zeros(length, np.float32)])["pitch"]).all()


@pytest.mark.parametrize("name", ["lead", "narrowed_autocorrelation"])
def test_streaming_equals_one_pass(name):
    own = tracker(name)
    samples = np.tile(tone(rate=own.sample_rate), 9)
    samples += np.random.default_rng(0).normal(0, 0.002, len(samples)).astype(np.float32)
    with torch.no_grad():
        whole = own.analyse(torch.tensor(samples)[None])["pitch"][0]
    assert np.isclose(own.run(np.array_split(samples, 37))["pitch"], whole, atol=0.02, equal_nan=True).mean() > 0.995


def test_sharing_a_recording_between_cores_changes_nothing():
    blocks = np.array_split(np.tile(tone(), 11), 9)
    alone, shared = (tracker("lead").run(blocks, cores=cores) for cores in (1, 3))
    np.testing.assert_equal(shared, alone)
    assert shared["seconds"] == pytest.approx(11 * 5.0)


@pytest.mark.parametrize("frames", [1, 4, 37, 250])
@torch.no_grad()
def test_the_lead_networks_kernels_equal_its_definition(frames):
    torch.manual_seed(frames)
    network, spectrum = LeadNetwork(), torch.rand(2, frames, SPECTRUM_BANDS) ** 8
    network.register.normal_()
    torch.testing.assert_close(network(spectrum, compiled=True), network(spectrum), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("length", "size"), [(1, 2048), (128 * 320 - 1, 2048), (128 * 320, 2048), (99_999, 1025)])
def test_the_spectrum_in_blocks_equals_one_transform(length, size):
    samples, window = torch.randn(2, length, generator=torch.Generator().manual_seed(0)), torch.hann_window(1024)
    whole = torch.stft(samples, size, 320, 1024, window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(power_spectrum(samples, window, 320, size), whole.abs().square().mT, atol=0.01, rtol=0)


def test_the_papers_quantiser():
    pitch = np.array([33, 33.4, 45, np.nan, 45.6, 120])  # 33 is 55 Hz
    assert Quantiser().levels(pitch).tolist() == [0, 0, 12, 12, 13, 87]
    assert Quantiser(24).levels(pitch).tolist() == [0, 1, 24, 24, 25, 174]
    assert Quantiser().symbols(Quantiser().levels(pitch)).tolist() == [0, 12, 0, 1, 60]


def test_tuning_and_hysteresis_keep_vibrato_on_its_note():
    pitch = np.repeat([60.45, 62.45], 50) + 0.6 * np.sin(np.arange(100) * 0.7) ** 3
    assert np.count_nonzero(np.diff(Quantiser().levels(pitch))) > 10
    assert [step for step in np.diff(Quantiser().levels(pitch, retune=True, hysteresis=1)) if step] == [2]


def test_transcription_undoes_an_octave_slip():
    pitch = np.repeat(np.add(PITCHES, [0, 0, 0, 0, 0, -12, 0, 0]) + 0.3, np.round(np.array(SECONDS) * 50).astype(int))
    voice = without_octave_slips(transcribe(pitch, 0.02))
    assert voice.pitches == pytest.approx(np.add(PITCHES, 0.3))
    assert voice.ends - voice.starts == pytest.approx(SECONDS)
