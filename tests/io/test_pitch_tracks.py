import numpy as np
import pytest

import melodyhmm
from melodyhmm.errors import FileError
from melodyhmm.io.pitch_tracks import read_pitch_track
from melodyhmm.store import catalogues
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, tone, write_pitch_track


@pytest.mark.parametrize(
    "text",
    [
        "0,440\n0.01,0\n0.02,-220\n0.03,880\n",
        "time,frequency,confidence\r\n0,440,0.9\r\n0.01,300,0.1\r\n0.02,nan,1\r\n0.03,880,1\r\n",
        "Take 2\n\nF0 (Hz);Time (s)\n440;0\n;0,01\n0;0,02\n880,0;0,03\n",
        "0.000\t440\n0.010\t--undefined--\n0.020\t0\n0.030\t880\n",
        "# a comment\n0  440\n0.01  0\n0.02  0\n0.03  8.8e2\n",
        "time,frequency,confidence\n0.000,440.000,0.950\n10.000,300,0.1\n20.000,300,0.2\n30.000,880,1\n",  # PESTO
        "time,pitch,note,uncertainty,voiced\n0,440,A4,1,1\n0.01,300,D4,0,0\n0.02,-nan,,0,1\n0.03,880,A5,1,1\n",
        "frameIndex;frameTime;F0final_sma\n0;0;440\n1;0.01;0\n2;0.02;0\n3;0.03;880\n",  # openSMILE
        '"time" "f0"\n"1" 0 440\n"2" 0.01 NA\n"3" 0.02 NA\n"4" 0.03 880\n',  # R
        "Pitch track, made with YIN\n0,440\n0.01,0\n0.02,0\n0.03,880\n",
        "time_ms,f0\n0,440\n10,0\n20,0\n30,880\n",
        ",time,f0,voiced_flag,voiced_prob\n0,0,440,True,0.2\n1,0.01,300,False,0.6\n2,0.02,,False,0\n3,0.03,880,True,1\n",
        "time,f0,voiced_prob\n0,440,0.2\n0.01,nan,0.01\n0.02,nan,0.01\n0.03,880,0.3\n",  # pYIN
        "time,pitch,periodicity\n0,440,0.9\n0.01,300,0.05\n0.02,310,0.05\n0.03,880,0.9\n",  # torchcrepe
        "time,unvoiced,f0\n0,0,440\n0.01,1,300\n0.02,1,300\n0.03,0,880\n",
        "time,midi_pitch,frequency_hz\n0,1,440\n0.01,0,0\n0.02,0,0\n0.03,1,880\n",
        "time,midi_pitch\n0,69\n0.01,0\n0.02,\n0.03,81\n",
        "frame,time,amplitude,Pitch (Hz)\n1,0,3,440\n2,0.01,3,0\n3,0.02,3,0\n4,0.03,3,880\n",
        "# f0 time\n440 0\n0 0.01\n0 0.02\n880 0.03\n",  # NumPy
        "   0.000e+00   4.400e+02\n   1.000e-02   NaN\n   2.000e-02   NaN\n   3.000e-02   8.800e+02\n",  # MATLAB
    ],
)
def test_the_ways_in_which_trackers_write_it(text, tmp_path, caplog):
    (path := tmp_path / "a.f0.csv").write_bytes(text.encode())
    track = read_pitch_track(path)
    np.testing.assert_allclose([track.seconds, track.pitches], [[0, 0.01, 0.02, 0.03], [69, np.nan, np.nan, 81]])
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Var1,Var2\n0,440\n0.01,880\n", "'Var1, Var2' is not understood"),
        ("Zeit,Frequenz\n0,440\n0.01,880\n", "'Zeit' is taken as seconds"),
        ("0,440,0.9\n0.01,nan,0\n0.02,880,0.2\n", "call it voiced_prob"),
        ("0,69\n0.01,81\n", "if they are MIDI numbers"),
        ("time,pitch\n0,69\n0.01,81\n", "if they are MIDI numbers"),
        ("time,f0,sureness\n0,440,0.1\n0.01,880,0.9\n", "'sureness' is not used"),
        ("time,f0_left,f0_right\n0,440,220\n0.01,880,220\n", "'f0_left' is used"),
    ],
)
def test_what_a_header_leaves_open_is_said_once(text, doubt, tmp_path, caplog):
    (path := tmp_path / "a.f0.csv").write_text(text)
    for _ in range(2):
        read_pitch_track(path)
    assert caplog.text.count(doubt) == 1


@pytest.mark.parametrize("start", [99, 1500])
def test_times_with_five_digits_are_spread_out_again(start, tmp_path):
    times = start + 0.0058 * np.arange(1000)
    (path := tmp_path / "a.f0.csv").write_text("".join(f"{time:.5g},{time:.5g}\n" for time in times))
    track = read_pitch_track(path)
    np.testing.assert_allclose(track.seconds[20:-20], times[20:-20], atol=0.006)
    assert not np.isnan(track.at(times[20:-20])).any()


@pytest.mark.parametrize(("highest", "is_kept"), [(3284.2, False), (880, True)])
def test_a_trackers_limit_is_no_pitch_and_a_high_note_is(highest, is_kept, tmp_path):
    hertz = np.repeat([highest, 440, 392, highest], 50)
    (path := tmp_path / "a.f0.csv").write_text("".join(f"{at / 100},{hz}\n" for at, hz in enumerate(hertz)))
    assert (~np.isnan(read_pitch_track(path).pitches)).tolist() == [is_kept or hz != highest for hz in hertz]


def test_an_index_does_not_keep_an_earlier_reading(tmp_path, monkeypatch):
    path = write_pitch_track(tmp_path / "take.f0.csv", np.repeat(PITCHES, 30))

    def extracted():
        with melodyhmm.Collection(path, index=tmp_path / "index") as music:
            return music._open.listing().extracted

    with monkeypatch.context() as earlier:
        earlier.setattr(catalogues, "is_pitch_track", lambda path: False)
        assert [extracted(), extracted()] == [1, 0]
    assert [extracted(), extracted()] == [1, 0]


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
        ("time,f0,confidence\n0,440,0.1\n0.01,440,0\n", "remove that column"),
        ("Time_s,F0_st\n0,12\n0.01,13\n", "needs a column called frequency"),
        ("time,freq (kHz)\n0,0.4\n0.01,0.4\n", "needs a column called frequency"),
        ("time,cents\n0,6900\n0.01,6900\n", "needs a column called frequency"),
        ("pitch,periodicity\n440,0.9\n440,0.9\n", "needs a column called time"),
        ("0,220\n0,330\n0.01,220\n0.01,330\n", "line 2: a second pitch at one time"),
        ("time,f0\n0,00,440\n0,01,440\n", "line 3: .* with decimal commas"),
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
