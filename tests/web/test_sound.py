"""The sound, the pictures and the curves of any stretch, against sound whose answers are known."""

import io
import threading
import wave

import numpy as np
import pytest
from PIL import Image

from melodyhmm.io.audio import read_excerpts
from melodyhmm.web.sound import decoded
from tests.sounds import PITCHES, encode, write_wav
from tests.web.conftest import calling, write_midi

RATE = 32_000
TONES = ((10, 20, 440), (40, 41, 3000))  # start, end and Hz


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    times = np.arange(60 * RATE) / RATE
    samples = sum(0.3 * np.sin(2 * np.pi * hz * times) * (start <= times) * (times < end) for start, end, hz in TONES)
    write_wav(folder / "tones.wav", samples, RATE)
    (folder / "quiet.flac").write_bytes(encode("flac", "flac", 0.003 * samples, rate=RATE))
    write_midi(folder / "tune.mid", PITCHES)
    return folder


@pytest.fixture(scope="module")
def client(music):
    with calling(music, None) as own:
        yield own


def ink(client, file, start, end, **looks):
    client.get("file/audio", params={"file": str(file), "start": 0.9 * end})  # which waits for the decoding
    answer = client.get("file/picture", params={"file": str(file), "start": start, "end": end} | looks)
    return np.asarray(Image.open(io.BytesIO(answer.content)))[..., 1] / 255


@pytest.mark.parametrize("name", ["tones.wav", "quiet.flac"])
@pytest.mark.parametrize("seconds", [0.1, 3, 36])
@pytest.mark.parametrize("kind", ["spectrogram", "waveform"])
def test_a_tone_starts_in_the_right_column_at_any_zoom_and_level(client, music, name, seconds, kind):
    picture = ink(client, music / name, 10 - seconds / 4, 10 + 3 * seconds / 4, width=100, height=65, kind=kind)
    rows = picture if kind == "spectrogram" else picture[:30]
    first = np.flatnonzero(rows.max(0) > 0.5)[0]
    assert abs(first - 25) <= 1 + 0.004 / (seconds / 100)  # half of the shortest window


@pytest.mark.parametrize("highest", [4000, 16_000])
@pytest.mark.parametrize(("start", "end", "hz"), TONES)
def test_a_tone_lies_at_its_height_on_the_mel_scale(client, music, highest, start, end, hz):
    picture = ink(client, music / "tones.wav", start + 0.1, end - 0.1, height=200, highest=highest)
    strongest = np.flatnonzero(picture.mean(1) == picture.mean(1).max()).mean()
    assert 199.5 - strongest == pytest.approx(200 * np.log1p(hz / 700) / np.log1p(highest / 700), abs=1.5)


def test_a_picture_may_reach_past_the_end_and_notes_have_one_too(client, music):
    picture = ink(client, music / "tune.mid", 0, 3.2 / 0.9 - 0.01)
    assert picture[:, :450].max(0).min() > 0.3
    assert not picture[:, 470:].any()


@pytest.mark.parametrize(("start", "end"), [(0, 0.01), (9.9991, 10.2003), (19, 60)])
def test_the_sound_is_what_decoding_from_the_start_gives(client, music, start, end):
    answer = client.get("file/audio", params={"file": str(music / "tones.wav"), "start": start, "end": end})
    with wave.open(io.BytesIO(answer.content)) as sound:
        samples = np.frombuffer(sound.readframes(sound.getnframes()), "<i2") / 32767
    [expected] = read_excerpts(music / "tones.wav", RATE, [(start, end)])
    np.testing.assert_allclose(samples, expected, atol=1e-4)


def test_a_curve_of_few_points_and_the_overview_keep_their_times(client, music):
    curve = client.get("file/curve", params={"file": str(music / "tune.mid"), "start": 0.1, "points": 8}).json()
    assert (curve["start"], curve["step"]) == pytest.approx((0.1, 0.4), abs=0.02)
    assert curve["pitches"] == PITCHES
    file = {"file": str(music / "tones.wav")}
    about = client.get("file", params=file).json()
    loud = 60 * np.flatnonzero(np.array(about["loudness"]) > 0.3) / len(about["loudness"])
    assert (loud[0], loud[-1]) == pytest.approx((10, 41), abs=0.1)
    assert (about["previous"], about["next"]) == (str(music / "quiet.flac"), str(music / "tune.mid"))


@pytest.mark.parametrize("bad", [{"end": 1}, {"start": 61, "end": 62}, {"width": 10**6}, {"kind": "x"}, {"end": "nan"}])
def test_a_bad_picture_is_refused(client, music, bad):
    wanted = {"file": str(music / "tones.wav"), "start": 1, "end": 2} | bad
    assert client.get("file/picture", params=wanted).status_code == 400


def test_a_model_that_stores_no_pitch_can_still_show_a_recording(tmp_path):
    file = {"file": str(write_wav(tmp_path / "tune.wav"))}
    with calling(tmp_path, None, ["model=note_hmm"]) as client:
        assert max(client.get("file", params=file).json()["loudness"]) > 0.5
        assert client.get("file/curve", params=file | {"start": 1.1, "end": 1.2}).json()["pitches"][0] == pytest.approx(
            PITCHES[0], abs=0.2
        )
        assert client.get("file/picture", params=file | {"start": 0, "end": 5e-324}).is_success


def test_the_start_of_a_long_file_shows_while_its_end_is_being_read(music, monkeypatch):
    may_go_on, stream = threading.Event(), decoded.stream_audio

    def held_up(source, rate):
        for number, block in enumerate(stream(source, rate)):
            assert number < 10 or may_go_on.wait(60)
            yield block

    monkeypatch.setattr(decoded, "stream_audio", held_up)
    with calling(music, None) as client:
        stretches = [{"file": str(music / "tones.wav"), "start": start, "end": start + 1} for start in (10, 50)]
        client.get("file/audio", params=stretches[0])
        assert [client.get("file/picture", params=own).status_code for own in stretches] == [200, 503]
        may_go_on.set()
        assert client.get("file/audio", params=stretches[1]).is_success
        assert client.get("file/picture", params=stretches[1]).is_success
