import errno
import os

import pytest

from melodyhmm import InputError
from melodyhmm.io.files import read_text, write_atomically
from melodyhmm.io.folders import find_media
from tests.sounds import write_wav


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_text_in_any_unicode_encoding(tmp_path, encoding):
    path = tmp_path / "a.txt"
    path.write_bytes("G4 A4 F♯4\r\n\r\nB4\r".encode(encoding))
    assert read_text(path) == "G4 A4 F♯4\n\nB4\n"


def test_home_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    song = write_wav(tmp_path / "music/a.wav")
    assert find_media("~/music")[0] == [song]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    path.write_text("good")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, b"new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("good", [path])
