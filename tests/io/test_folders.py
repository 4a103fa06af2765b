import errno
import os

from melodyhmm.io.folders import find_media
from tests.sounds import midi_bytes, write_wav


def test_a_folder_gives_its_music_and_nothing_else(tmp_path):
    wanted = [write_wav(tmp_path / name) for name in ("...and more.WAV", "deep/er/no extension")]
    (tmp_path / "tune").write_bytes(midi_bytes())
    for name in ("cover.jpg", "list.m3u", "notes.txt", "._a.wav", ".DS_Store", "README"):
        (tmp_path / name).write_text("not music")
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    (tmp_path / "self").symlink_to(tmp_path / "self")
    os.mkfifo(tmp_path / "pipe")
    assert find_media(tmp_path) == ([*wanted, tmp_path / "tune"], [])


def test_an_unreadable_folder_is_reported(tmp_path, monkeypatch):
    song = write_wav(tmp_path / "a.wav")
    scandir = os.scandir
    (tmp_path / "locked").mkdir()

    def refuse(path):
        if path.name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse)
    files, (problem,) = find_media(tmp_path)
    assert (files, problem.reason) == ([song], "permission denied")
