import numpy as np
import pytest

from melodyhmm.features.notes.repairs import without_octave_slips, without_repeats
from melodyhmm.io.voices import Voice
from melodyhmm.learning import pinned
from melodyhmm.learning.curve_notes import cut_into_notes
from tests.sounds import PITCHES, SECONDS


def test_an_octave_slip_is_undone():
    pitch = np.repeat(np.add(PITCHES, [0, 0, 0, 0, 0, -12, 0, 0]) + 0.3, np.round(np.array(SECONDS) * 50).astype(int))
    voice = without_octave_slips(cut_into_notes(pitch, 0.02, pinned.GRAIN))
    assert voice.pitches == pytest.approx(np.add(PITCHES, 0.3))
    assert voice.ends - voice.starts == pytest.approx(SECONDS)


def test_repeated_notes_are_joined_at_their_mean_pitch_unless_a_rest_parts_them():
    rows = np.array([(0, 0.3, 60), (0.4, 0.5, 60.4), (0.5, 0.9, 59.9), (1, 2, 62), (3.5, 4, 62)])
    joined = np.column_stack(without_repeats(Voice(*rows.T), same_note=0.5))
    assert joined == pytest.approx(np.array([(0, 0.9, 60), (1, 2, 62), (3.5, 4, 62)]))
    assert len(without_repeats(Voice(*np.zeros((3, 0))), 0.5).starts) == 0
