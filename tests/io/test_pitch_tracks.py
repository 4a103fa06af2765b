import numpy as np
import pytest

import melodyhmm
from melodyhmm.errors import FileError
from melodyhmm.io.pitch_tracks import read_pitch_track
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, tone, write_pitch_track


@pytest.mark.parametrize(
    "text",
    [
        "0,440\n0.01,0\n0.02,-220\n0.03,880\n",
        "time,frequency,confidence\r\n0,440,0.9\r\n0.01,300,0.1\r\n0.02,nan,1\r\n0.03,880,1\r\n",
        "Take 2\n\nF0 (Hz);Time (s)\n440;0\n;0,01\n0;0,02\n880,0;0,03\n",
        "0.000\t440\n0.010\t--undefined--\n0.020\t0\n0.030\t880\n",
        "# a comment\n0  440\n0.01  0\n0.02  0\n0.03  8.8e2\n",
    ],
)
def test_the_ways_in_which_trackers_write_it(text, tmp_path):
    (path := tmp_path / "a.f0.csv").write_bytes(text.encode())
    track = read_pitch_track(path)
    np.testing.assert_allclose([track.seconds, track.pitches], [[0, 0.01, 0.02, 0.03], [69, np.nan, np.nan, 81]])


def test_rows_that_are_left_out_are_silence(tmp_path):
    (path := tmp_path / "a.f0.csv").write_text("1,440\n1.01,440\n1.02,440\n2,880\n")
    np.testing.assert_allclose(read_pitch_track(path).at(np.array([0, 1.01, 1.5, 2])), [np.nan, 69, np.nan, 81])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,440\n", "two rows"),
        ("0,440\n#REF!,440\n0.02,440\n", "line 2: '#REF!'"),
        ("0,440\n0.01,high\n", "line 2: 'high'"),
        ("0,440\n0.02,440\n0.01,440\n", "line 3: the time is not after"),
        ("0,440\n10,440\n20,440\n", "are they in seconds"),
        ("0,440,55\n0.01,440,3\n", "line 1: the confidence"),
        ("0,440\n1e9,440\n", "line 2: the time must"),
    ],
)
def test_a_wrong_one_says_where(text, message, tmp_path):
    (path := tmp_path / "a.f0.csv").write_text(text)
    with pytest.raises(FileError, match=message):
        read_pitch_track(path)


def test_it_is_searched_heard_and_a_query(tmp_path):
    path = write_pitch_track(
        tmp_path / "take.f0.csv",
        np.repeat([np.nan, *np.add(PITCHES, 2), np.nan], np.round(np.array([1, *SECONDS, 1]) * 100).astype(int)),
    )
    hit = melodyhmm.search(TUNE, tmp_path)[0]
    assert (hit.file, hit.match, hit.transposition, hit.start) == (str(path), True, 2, pytest.approx(1, abs=0.06))
    assert melodyhmm.search(TUNE, hit.samples(margin=0.5))[0].match
    assert melodyhmm.search(path, (tone(), RATE))[0].match
