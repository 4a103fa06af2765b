import errno
import os

import pytest

from melodyhmm import InputError
from melodyhmm.io.files import read_text, write_atomically
from melodyhmm.io.folders import find_media
from melodyhmm.io.tables import read_labels, read_table
from tests.sounds import midi_bytes, write_wav

TABLE = "query,file,start,end\nq1,é.wav,1.5,2.25\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_text_in_any_unicode_encoding(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_bytes("G4 A4 F♯4\r\n\r\nB4\r".encode(encoding))
    assert read_text(path) == "G4 A4 F♯4\n\nB4\n"


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "QUERY;File;Start;End\r\n\r\nq1;é.wav;1,5;2,25\r\n;;;\r\n",
        'sep=,\nMy set\nend, start, file, query,\n"2,25", 1.5, é.wav, q1,\n',
        TABLE.replace(",", "\t"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text):
    (path := tmp_path / "truth.csv").write_bytes(text.encode("utf-16"))
    (row,) = read_table(path, ("query", "file"))
    assert (row.cells["query"], row.cells["file"], row.span()) == ("q1", "é.wav", (1.5, 2.25))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.encode("cp1252"), "line 2 is not Unicode"),
        (TABLE.replace(".5", ",5").encode(), "line 2: more cells"),
        (TABLE.replace("1.5", "nan").encode(), "line 2: start is 'nan'"),
        (TABLE.replace("1.5", "3").encode(), "not after the start"),
        (b"a,b\n1,2\n", "no header"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, data, message):
    (path := tmp_path / "truth.csv").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_table(path, ("query", "file"))[0].span()


def test_audacity_labels(tmp_path):
    (path := tmp_path / "a.txt").write_text("1,5\t2.0\tmy tune\n\\\t100.0\t900.0\n")
    assert [(row.span(), row.cells["label"]) for row in read_labels(path)] == [((1.5, 2.0), "my tune")]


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
    song, scandir = write_wav(tmp_path / "a.wav"), os.scandir
    (tmp_path / "locked").mkdir()

    def refuse(path):
        if path.name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse)
    files, (problem,) = find_media(tmp_path)
    assert (files, problem.reason) == ([song], "permission denied")


def test_home_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    song = write_wav(tmp_path / "music/a.wav")
    assert find_media("~/music")[0] == [song]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "result").write_text("good")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, b"new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("good", [path])
