import pickle

import numpy as np
import pretty_midi
import pytest

import melodyhmm
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, chorale, tone

OFF = np.array([0, 0.3, -0.25, 0, -0.6, 0.15, 0, -0.1])
LENGTHS = np.multiply(SECONDS, [1.15, 0.85, 1.1, 0.9, 1.2, 0.85, 1, 1.05])
EDGES = 1 + np.cumsum([0, *LENGTHS])


@pytest.fixture(scope="module")
def hits():
    return melodyhmm.search(TUNE, (tone(PITCHES + OFF, LENGTHS, shift=2), RATE), top=1)


def test_notes_are_as_played_and_not_as_written(hits):
    starts, ends, pitches = np.array(hits[0].notes).T
    assert [note.played for note in hits[0].notes] == pytest.approx(PITCHES + OFF + 2, abs=0.1)
    assert pitches == pytest.approx(np.add(PITCHES, 2))
    assert np.r_[starts, ends] == pytest.approx(np.r_[EDGES[:-1], EDGES[1:]], abs=0.03)
    assert pickle.loads(pickle.dumps(hits[0])).to_dict() == hits[0].to_dict()


def test_a_wrong_note_is_what_was_played_and_a_missing_one_is_none():
    samples = tone(np.add(PITCHES, [0, 0, 0, 0, 4, 0, 0, 0]))
    samples[round(1.38 * RATE) : round(1.62 * RATE)] = 0
    played = [note.played for note in melodyhmm.search(TUNE, (samples, RATE), top=1)[0].notes]
    assert (played[1], played[4]) == (None, pytest.approx(PITCHES[4] + 4, abs=0.1))


def test_an_inner_voice_is_measured_and_not_the_one_above():
    hit = melodyhmm.search(TUNE, (chorale(), RATE), top=1)[0]
    assert [note.played for note in hit.notes] == pytest.approx(np.subtract(PITCHES, 12), abs=0.25)


def test_the_contour_and_the_midi(hits, tmp_path):
    seconds, pitches = hits[0].contour()
    middles = (EDGES[:-1] + EDGES[1:]) / 2
    assert np.interp(middles, seconds, pitches) == pytest.approx(PITCHES + OFF + 2, abs=0.1)
    hits[0].to_midi().write(str(tmp_path / "played.mid"))
    (read,) = pretty_midi.PrettyMIDI(str(tmp_path / "played.mid")).instruments
    bent = [note.pitch + bend.pitch / 4096 for note, bend in zip(read.notes, read.pitch_bends, strict=True)]
    assert bent == pytest.approx(PITCHES + OFF + 2, abs=0.1)


def test_the_overlay_is_in_the_querys_key_and_time(hits):
    seconds, pitches = hits.plot().lines[0].get_data()
    middles = np.cumsum(SECONDS) - np.divide(SECONDS, 2)
    assert np.interp(middles, seconds, pitches) == pytest.approx(PITCHES + OFF, abs=0.1)
