"""Windows' habits and a full disk, by mocks."""

import errno
import io
import os
import sys
from pathlib import Path

import pytest

import melodyhmm
from melodyhmm.cli import main
from tests.sounds import TUNE, midi_bytes


@pytest.fixture
def music(tmp_path):
    (folder := tmp_path / "music/a/b").mkdir(parents=True)
    (folder / "Dvořák.mid").write_bytes(midi_bytes())
    return tmp_path / "music"


@pytest.mark.parametrize("kind", ["html", "csv", "audacity"])
def test_redirected_output_is_utf_8_with_its_own_line_ends(kind, music, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(sent := io.BytesIO(), "cp1252", newline="\r\n"))
    assert main(["search", f"query={TUNE}", f"collection={music}", f"format={kind}"]) == 0
    assert ("Dvořák" in sent.getvalue().decode(), b"\r\r" in sent.getvalue()) == (True, False)


def test_folders_without_numbers_and_a_system_without_posix_calls(music, monkeypatch):
    (music / "a/loop").symlink_to(music)
    stat = Path.stat
    monkeypatch.setattr(Path, "stat", lambda path, **own: os.stat_result((*(s := stat(path, **own))[:1], 0, *s[2:])))
    for name in ("O_TMPFILE", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    assert [Path(hit.file).name for hit in melodyhmm.search(TUNE, music, index=music.parent / "index")] == [
        "Dvořák.mid"
    ]


def test_indexing_onto_a_full_disk_is_an_error(music, cli, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("melodyhmm.io.scratch._fill", full)
    status, output, errors = cli("index", f"collection={music}", f"index={music.parent / 'index'}")
    assert (status, output, errors.count("\n"), "No space left" in errors) == (2, "", 1, True)
    assert cli("search", f"query={TUNE}", f"collection={music}", f"index={music.parent / 'index'}")[0] == 0
