import numpy as np
import pytest

from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience, VoicesSalience
from melodyhmm.learning.clips import pitch_between

NONE = np.nan


@pytest.mark.parametrize(
    ("tracker", "expected"),
    [
        (RealVoicesSalience, [NONE, 60, 60, 60, NONE, NONE, 62, NONE]),
        (VoicesSalience, [NONE, 60, *[NONE] * 4, 62, NONE]),
    ],
)
def test_a_note_lasts_while_it_sounds_but_not_for_the_tracker_of_released_classifiers(tracker, expected):
    pitch, views = np.array([NONE, 60, *[NONE] * 4, 62, NONE], np.float32), np.zeros((8, 168), np.uint8)
    views[[0, 1, 2, 3, 5, 7], 2 * (60 - 21)] = 15
    part = AudioPart(InMemory({"pitch": pitch, "views": views, "loudness": np.full(8, 150, np.uint8)}), 0.16, 0.02)
    np.testing.assert_array_equal(pitch_between(part, 0, 0.16, 0.02, tracker()), expected)
