import numpy as np
import pytest

from melodyhmm.frontend.transcription import transcribe, without_octave_slips
from tests.sounds import PITCHES, SECONDS


def test_transcription_undoes_an_octave_slip():
    pitch = np.repeat(np.add(PITCHES, [0, 0, 0, 0, 0, -12, 0, 0]) + 0.3, np.round(np.array(SECONDS) * 50).astype(int))
    voice = without_octave_slips(transcribe(pitch, 0.02))
    assert voice.pitches == pytest.approx(np.add(PITCHES, 0.3))
    assert voice.ends - voice.starts == pytest.approx(SECONDS)
