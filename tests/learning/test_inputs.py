"""What the networks read of a recording. Nothing here trains."""

import pickle

import numpy as np
import pytest
import torch

from melodyhmm.errors import FileError
from melodyhmm.features.trackers import built_in_trackers
from melodyhmm.learning.clips import leading_clip
from melodyhmm.learning.examples import Examples, Labelled
from melodyhmm.learning.inputs import mel
from melodyhmm.learning.inputs.base import Inputs, steady_manner
from melodyhmm.learning.inputs.choices import candidates
from melodyhmm.learning.inputs.files import FileInput
from melodyhmm.learning.inputs.mel import MelInput
from melodyhmm.learning.inputs.pitch import PitchInput
from melodyhmm.learning.labeller_training import _is_clearly_better
from melodyhmm.store.workspace import open_workspace
from tests.learning.gestures import performance
from tests.sounds import RATE, midi_bytes, note_events, write_pitch_track, write_wav

STEP = 0.01


@pytest.fixture
def recording_of():
    tracker = built_in_trackers()["Autocorrelation"]()
    with open_workspace(None, "cpu", 1) as workspace:
        yield lambda path: workspace.collection(path, tracker).recordings[0]


def sine(hertz, seconds, rate=RATE):
    return 0.3 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)


def mel_band_of(hertz, rate):
    """Give the band whose centre is nearest, on a scale that is stretched from that of 16 kHz."""
    return round(49 * np.log1p(hertz * 16_000 / rate / 700) / np.log1p(8000 / 700)) - 1


@pytest.mark.parametrize(("hertz", "rate"), [(440, 16_000), (3000, 16_000), (10_000, 32_000), (20_000, 48_000)])
def test_a_tone_gets_a_rate_that_keeps_it_and_lands_in_its_band(hertz, rate, recording_of, tmp_path):
    recording = recording_of(write_wav(tmp_path / "a.wav", sine(hertz, 0.5, 48_000), 48_000))
    spectra = MelInput.suiting([leading_clip(recording, 0, 0.5)])
    (values,) = spectra.read(recording, [(0.1, 0.4)], STEP)
    assert spectra.rate == rate
    assert values[:, :-2].argmax(1).tolist() == [mel_band_of(hertz, rate)] * 30
    assert values.max() == pytest.approx(0, abs=0.5)


def test_long_and_overlapping_spans_of_sound_keep_their_times(recording_of, tmp_path, monkeypatch):
    sound = np.r_[np.zeros(RATE), sine(440, 1), np.zeros(RATE), sine(3000, 1)]
    recording = recording_of(write_wav(tmp_path / "a.wav", sound))
    spectra = MelInput(16_000, 30.0)
    (whole,) = spectra.read(recording, [(0, 4)], STEP)
    edges = np.flatnonzero(np.diff((whole[:, :-2].amax(1) > -7).numpy())) + 1
    assert edges[:3] == pytest.approx([100, 200, 300], abs=1)
    assert not spectra.sounding(whole[:95]).any()

    monkeypatch.setattr(mel, "_PIECE_SECONDS", 0.7)
    spans = [(0, 4), (0.5, 1.5), (0.5, 0.6), (1.2, 3.8)]
    for span, values in zip(spans, spectra.read(recording, spans, STEP), strict=True):
        (alone,) = spectra.read(recording, [span], STEP)
        assert torch.equal(values, alone)
        expected = whole[round(span[0] / STEP) : round(span[1] / STEP)]
        assert ((values[:, :-2].amax(1) > -7) != (expected[:, :-2].amax(1) > -7)).sum() <= 2


def test_a_pitch_track_has_no_spectra(recording_of, tmp_path):
    recording = recording_of(write_pitch_track(tmp_path / "a.f0.csv", np.full(100, 60)))
    with pytest.raises(FileError, match="mel spectra need audio"):
        list(MelInput(16_000, 0.0).read(recording, [(0, 1)], STEP))


def test_the_features_of_pitch_are_the_same_in_any_key(recording_of, tmp_path):
    curve, _ = performance(0, 3)
    inputs = Inputs((PitchInput(dynamics=False),), STEP)
    features = []
    for key in (0, -7.3):
        (values,) = inputs.read(recording_of(write_pitch_track(tmp_path / f"{key}.f0.csv", curve + key)), [(0, 4)])
        features.append(inputs.features(values[None], steady_manner(values[None])))
    assert features[0].shape == (1, 200, inputs.columns)
    assert features[0].std(1).max() > 0.3
    torch.testing.assert_close(features[0], features[1], atol=0.02, rtol=0)


def test_the_pitch_does_not_depend_on_where_a_span_begins(recording_of, tmp_path):
    curve, _ = performance(0, 48)
    recording = recording_of(write_pitch_track(tmp_path / "a.f0.csv", curve))
    whole, part = PitchInput(dynamics=False).read(recording, [(0, 60), (40, 44)], 0.02)
    torch.testing.assert_close(part, whole[2000:2200], atol=1e-3, rtol=0)


@pytest.fixture
def take(recording_of, tmp_path):
    """A recording of 20 s, whose features a test writes to ``take.features.npz``."""
    (tmp_path / "take.mid").write_bytes(midi_bytes(note_events([60], [20.0])))
    return recording_of(tmp_path / "take.mid")


def clock(step, seconds=20):
    """Make features whose two columns are a tenth of the time at each frame's middle, and its negative."""
    return (np.arange(round(seconds / step)) + 0.5)[:, None] * step * [0.1, -0.1]


def read_features(recording, spans=((0, 20),)):
    return list(FileInput([0, 0], [1, 1]).read(recording, spans, STEP))


@pytest.mark.parametrize("step", [0.002, 0.01, 0.032, 0.5])
@pytest.mark.parametrize(("save", "order"), [(np.savez, "C"), (np.savez, "F"), (np.savez_compressed, "C")])
def test_own_features_are_read_at_the_right_times(step, save, order, take, tmp_path):
    save(tmp_path / "take.features.npz", features=np.array(clock(step), order=order), step=step)
    spans = [(1, 19), (1.13, 1.53), (7.7, 7.72)]
    for (start, end), values in zip(spans, read_features(take, spans), strict=True):
        np.testing.assert_allclose(values, clock(STEP, end - start) + np.array([0.1, -0.1]) * start, atol=2e-4)


@pytest.mark.parametrize("step", [0.002, 0.05])
def test_own_features_that_end_early_are_held_and_not_stretched(step, take, tmp_path):
    np.savez(tmp_path / "take.features.npz", features=clock(step, 19), step=step)
    (values,) = read_features(take)
    assert values[[1000, 1800, 1999], 0] == pytest.approx([1.0, 1.8, 1.9], abs=0.005)


def test_own_features_are_standardised(take, tmp_path):
    np.savez(tmp_path / "take.mid.features.npz", features=clock(0.02) * [300, 0] + 7, step=0.02)
    own = pickle.loads(pickle.dumps(FileInput.suiting([leading_clip(take, 0, 1)])))
    (values,) = own.read(take, [(0, 20)], STEP)
    assert values.mean(0) == pytest.approx([0, 0], abs=0.01)
    assert values.std(0) == pytest.approx([1, 0], abs=0.01)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a file of features was unpickled",)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (None, "needs take.features.npz beside it"),
        ({"features": clock(0.1)}, "must be saved by numpy.savez"),
        ({"step": 0.1}, "must be saved by numpy.savez"),
        ({"features": clock(0.1), "step": [0.1, 0.2]}, "must be saved by numpy.savez"),
        ({"features": np.array([[Tripwire()]]), "step": 0.1}, "must be saved by numpy.savez"),
        ({"features": clock(0.1), "step": np.array(Tripwire())}, "must be saved by numpy.savez"),
        ({"features": clock(0.1).T, "step": 0.1}, "2 frames of 0.1 s do not fill a recording of 20.0 s"),
        ({"features": clock(0.1), "step": 100}, "`step` is in seconds"),
        ({"features": clock(0.1), "step": np.nan}, "`step` is in seconds"),
        ({"features": clock(0.1)[:, 0], "step": 0.1}, "must be real numbers"),
        ({"features": clock(0.1) * 1j, "step": 0.1}, "must be real numbers"),
        ({"features": clock(0.1) * [1, np.nan], "step": 0.1}, "NaN or infinite"),
        ({"features": np.zeros((200, 3)), "step": 0.1}, "3 columns, and the examples have 2"),
        ({"features": np.zeros((20, 5000)), "step": 1}, "the limit is 4096"),
    ],
)
def test_bad_features_are_refused(arrays, message, take, tmp_path):
    if arrays:
        np.savez(tmp_path / "take.features.npz", **arrays)
    with pytest.raises(FileError, match=message):
        read_features(take)


def test_a_damaged_archive_of_features_is_refused(take, tmp_path):
    path = tmp_path / "take.features.npz"
    np.savez_compressed(path, features=clock(0.01), step=0.01)
    good = path.read_bytes()
    for data in (b"", good[:-100], good[:62] + b"\xff" * 50 + good[112:]):
        path.write_bytes(data)
        with pytest.raises(FileError, match=r"must be saved by numpy\.savez"):
            read_features(take)


def test_a_melody_that_ends_before_its_accompaniment_keeps_its_times(recording_of, tmp_path):
    (tmp_path / "a.mid").write_bytes(midi_bytes(note_events([72], [2.0]), note_events([40], [8.0], channel=1)))
    pitch = PitchInput(dynamics=False)
    (values,) = pitch.read(recording_of(tmp_path / "a.mid"), [(0, 8)], STEP)
    assert int(pitch.sounding(values).sum()) == pytest.approx(200, abs=2)


def test_an_unlabelled_midi_file_does_not_rule_out_spectra(recording_of, take, tmp_path):
    clip = leading_clip(recording_of(write_wav(tmp_path / "a.wav", sine(440, 0.5))), 0, 0.5)
    examples = Examples({"a": [clip]}, {}, [Labelled(take, [], [], [])], [])
    assert "mel" in [inputs.name for inputs in candidates("auto", examples)]


@pytest.mark.parametrize(
    ("earlier", "later", "wins"),
    [(0.77, 0.78, False), (0.61, 0.67, False), (0.26, 0.46, True), (0.91, 0.97, True)],
)
def test_a_later_input_must_win_by_a_margin(earlier, later, wins):
    origins = [("take", float(start)) for start in range(10)]
    assert _is_clearly_better(dict.fromkeys(origins, later), dict.fromkeys(origins, earlier)) == wins
