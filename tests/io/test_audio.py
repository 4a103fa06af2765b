import socket

import av
import numpy as np
import pytest
import soundfile
import torch

import melodyhmm
from melodyhmm.io import audio, containers
from melodyhmm.io.audio import encode_wav, stream_audio
from tests.sounds import RATE, ROOT, TUNE, encode, tone, write_wav

CLEAN = tone()
HISS = np.random.default_rng(0).normal(0, 1e-4, len(CLEAN))  # without it, PyAV 19.1's AAC encoder never returns
WAV = encode_wav(CLEAN, RATE)


def read_whole(path):
    return np.concatenate(list(stream_audio(path, RATE)))


def mp3(samples, rate=RATE):
    return encode("mp3", "libmp3lame", samples, rate=rate)


def with_nans():
    samples = CLEAN.copy()
    samples[[100, 20_000, 30_000]] = np.nan, np.inf, 1e30
    return samples


FORMS = {
    "a.flac": lambda: encode("flac", "flac", tone(rate=96_000), rate=96_000),
    "aac.mp3": lambda: encode("ipod", "aac", CLEAN + HISS),
    "no extension": lambda: mp3(CLEAN),
    "opus.webm": lambda: encode("webm", "libopus", tone(rate=48_000), rate=48_000),
    "mulaw.wav": lambda: encode("wav", "pcm_mulaw", tone(rate=8000), rate=8000),
    "8 bits.wav": lambda: encode("wav", "pcm_u8", CLEAN),
    "7.1.ogg": lambda: encode("ogg", "libopus", np.eye(8)[2][:, None] * CLEAN),
    "antiphase.wav": lambda: encode("wav", "pcm_s16le", [CLEAN, -CLEAN]),
    "centre.flac": lambda: encode("flac", "flac", np.eye(6)[2][:, None] * CLEAN),
    "offset.wav": lambda: encode_wav(CLEAN * 0.1 + 0.5, RATE),
    "quiet.wav": lambda: encode_wav(CLEAN * 0.002, RATE),
    "nan.wav": lambda: encode("wav", "pcm_f32le", with_nans()),
    "silent first track.mkv": lambda: encode("matroska", "flac", 0 * CLEAN, CLEAN),
    "two rates.mp3": lambda: mp3(tone(rate=44_100)[:22_050], 44_100) + mp3(tone(rate=32_000, before=0.42), 32_000),
    "chained.ogg": lambda: b"".join(
        encode("ogg", "libopus", part, rate=48_000) for part in np.split(tone(rate=48_000), [24_000])
    ),
    "junk inside.mp3": lambda: mp3(CLEAN)[:7000] + bytes(range(200)) + mp3(CLEAN)[7000:],
    "tag first.wav": lambda: b"ID3\3\0\0\0\0\0\x20" + bytes(32) + WAV,
    "no size.wav": lambda: WAV[:4] + bytes(4) + WAV[8:40] + bytes(4) + WAV[44:],
    "cut short.wav": lambda: WAV[: len(WAV) * 9 // 10 + 1],
    "song.mp3.part": lambda: mp3(CLEAN)[:-1500],
}


@pytest.fixture(scope="module")
def best_hits(tmp_path_factory):
    """Search a folder that has the tune in every form, and give each file's best hit by its name."""
    folder = tmp_path_factory.mktemp("forms")
    for name, make in FORMS.items():
        (folder / name).write_bytes(make())
    return {hit.file.rpartition("/")[2]: hit for hit in reversed(melodyhmm.search(TUNE, folder, top=100))}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_hit(best_hits, name):
    hit = best_hits[name]
    assert (hit.start, hit.end, hit.transposition) == pytest.approx((1.0, 4.2, 0), abs=0.15)


def test_a_gap_in_the_timestamps_becomes_silence(tmp_path):
    path = tmp_path / "gap.mkv"
    path.write_bytes(encode("matroska", "pcm_f32le", CLEAN, delay=2.0))
    assert sum(map(len, stream_audio(path, RATE))) / RATE == pytest.approx(7.0, abs=0.02)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (WAV[:44], "no audio samples"),
        (b"<!DOCTYPE html><p>Not found", "HTML"),
        ("a note".encode("utf-16"), "text"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\x89PNG\r\n\x1a\n" + bytes(40), "image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(tmp_path, data, cause):
    path = tmp_path / "bad.wav"
    path.write_bytes(data)
    with pytest.raises(melodyhmm.InputError, match=rf"bad\.wav: .*{cause}"):
        list(stream_audio(path, RATE))


def test_a_file_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "LONGEST_HOURS", 1 / 3600)
    with pytest.raises(melodyhmm.InputError, match="too long"):
        next(stream_audio(write_wav(tmp_path / "a.wav"), RATE))


def test_a_playlist_opens_nothing_even_if_it_reaches_the_decoder(tmp_path, monkeypatch):
    """One playlist names a file beside it, and the other a server of this test's own."""
    monkeypatch.setattr(containers, "describe_foreign", lambda head: None)
    monkeypatch.chdir(tmp_path)
    write_wav(tmp_path / "secret.wav")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        for text in (
            "ffconcat version 1.0\nfile secret.wav\n",
            f"#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{url}\n#EXT-X-ENDLIST\n",
        ):
            path = tmp_path / "list.wav"
            path.write_text(text)
            with pytest.raises(melodyhmm.InputError):
                list(stream_audio(path, RATE))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    "convert", [torch.tensor, lambda x: np.stack((x, x), 1), lambda x: (x * 30_000).astype(np.int16)]
)
def test_samples_in_memory(convert):
    assert melodyhmm.search(TUNE, (convert(CLEAN), RATE))[0].start == pytest.approx(1.0, abs=0.1)


def test_music_on_a_second_track_wins_over_talk(tmp_path):
    talk = read_whole(ROOT / "tests/fixtures/sentence.ogg")
    talk = np.resize(talk, len(tone()))
    for tracks in ((talk, tone()), (tone(), talk)):
        path = tmp_path / "video.mkv"
        path.write_bytes(encode("matroska", "flac", *tracks))
        assert read_whole(path) == pytest.approx(tone(), abs=0.01)


def test_libsndfile_reads_what_ffmpeg_refuses(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise av.InvalidDataError(1, "its header")

    path = tmp_path / "a.ogg"
    soundfile.write(path, tone(), RATE)
    monkeypatch.setattr(av, "open", refuse)
    assert np.std(read_whole(path) - tone()) < 0.02


def test_streamed_excerpts_are_slices_of_the_whole_with_silence_around_it(tmp_path):
    path = write_wav(tmp_path / "long.wav", np.random.default_rng(0).uniform(-0.5, 0.5, 40 * RATE))
    assert len(list(stream_audio(path, RATE))) > 2
    padded = np.pad(read_whole(path), 10 * RATE)
    spans = [(-2, -1), (-0.5, 0.5), (0, 30), (0.1, 0.2), (9, 21), (9, 9.001), (35.5, 36), (39, 41), (45, 46)]
    for (start, end), excerpt in zip(spans, audio.stream_excerpts(path, RATE, spans), strict=True):
        np.testing.assert_array_equal(excerpt, padded[round((start + 10) * RATE) : round((end + 10) * RATE)])
