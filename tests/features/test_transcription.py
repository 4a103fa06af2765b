import numpy as np
import pytest

from melodyhmm.features.transcription import transcribe, without_octave_slips, without_scoops
from melodyhmm.io.voices import Voice
from tests.sounds import PITCHES, SECONDS


def test_transcription_undoes_an_octave_slip():
    pitch = np.repeat(np.add(PITCHES, [0, 0, 0, 0, 0, -12, 0, 0]) + 0.3, np.round(np.array(SECONDS) * 50).astype(int))
    voice = without_octave_slips(transcribe(pitch, 0.02))
    assert voice.pitches == pytest.approx(np.add(PITCHES, 0.3))
    assert voice.ends - voice.starts == pytest.approx(SECONDS)


def test_a_slide_into_a_note_is_its_start_but_a_quick_note_is_a_note():
    edges = np.array([0, 0.1, 0.6, 0.7, 0.8, 0.9, 1.5])
    heard = without_scoops(Voice(edges[:-1], edges[1:], np.array([59.0, 60, 62, 64, 65, 72])))
    assert (heard.starts.tolist(), heard.pitches.tolist()) == ([0, 0.6, 0.7, 0.8, 0.9], [60, 62, 64, 65, 72])
    assert len(without_scoops(Voice(*np.zeros((3, 0)))).starts) == 0
