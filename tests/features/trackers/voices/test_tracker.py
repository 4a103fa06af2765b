import numpy as np
import pytest

from melodyhmm.features.salience import LEAD, VOICES, unpack
from tests.features.trackers.built import tracker
from tests.sounds import tone


def band(pitch):
    return 2 * (pitch - 21)


def test_every_note_of_a_chord_is_heard_and_so_is_its_onset():
    chord = [43, 59, 64, 73]
    features = tracker("voices").run([sum(tone([pitch], [1.0]) for pitch in chord) / 3])
    voices = unpack(features["views"], VOICES)[60:90].mean(0)
    assert voices[[band(pitch) for pitch in chord]].min() > 45
    assert voices[[band(pitch + step) for pitch in chord for step in (-1, 1)]].max() < 20
    onsets = features["onsets"][:, [band(pitch) // 2 for pitch in chord]]
    assert onsets.argmax(0) * 0.04 == pytest.approx([1.0] * 4, abs=0.05)
    assert not unpack(features["views"], VOICES)[:40].any()


def test_a_bass_guitars_lowest_notes():
    pitches = [28, 31, 33, 26]
    features = tracker("voices").run([tone(pitches, [0.6] * 4)])
    middles = np.round((1.3 + 0.6 * np.arange(4)) / 0.02).astype(int)
    assert features["pitch"][middles] == pytest.approx(pitches, abs=0.4)
    assert unpack(features["views"], LEAD)[middles, [band(pitch) for pitch in pitches]].min() > 50
