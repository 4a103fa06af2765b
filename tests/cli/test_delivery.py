"""No output takes the place of somebody's labels."""

import shutil
from pathlib import Path

import pytest

from melodyhmm.io.labels import exports
from melodyhmm.output.annotations import EDITORS
from tests.sounds import ROOT, TUNE, midi_bytes

MINE = "1\t2\tmine\n"
OTHER_TUNE = "bpm=60 C4 B4 F4 E5 C#4 A#4 D4 G#4"


@pytest.fixture
def export(cli):
    Path("music").mkdir()
    Path("music/take.mid").write_bytes(midi_bytes())
    return lambda *keys, query=TUNE: cli("label", f"query={query}", "collection=music", *keys)


def files_in(folder):
    return {path.name: path.read_text("utf-8-sig") for path in Path(folder).iterdir() if path.suffix != ".mid"}


@pytest.mark.parametrize("kind", EDITORS)
@pytest.mark.parametrize("folder", ["labels", "music"])
def test_only_our_own_unchanged_files_are_replaced(export, kind, folder):
    keys, suffix = (f"format={kind}", f"output={folder}/"), EDITORS[kind].suffix
    export(*keys)
    assert "warning" not in export(*keys)[2]
    assert list(files_in(folder)) == [f"take{suffix}"]
    for corrected in (f"take{suffix}", f"take.melodyhmm{suffix}"):
        Path(folder, corrected).write_text(MINE)
        assert "overwrite=true" in export(*keys)[2]
    files = files_in(folder)
    assert files.pop(f"take.melodyhmm-2{suffix}").count(TUNE) == 1
    assert list(files.values()) == [MINE, MINE]
    export(*keys, "overwrite=true")
    assert TUNE in files_in(folder)[f"take{suffix}"]


def test_a_write_protected_file_is_kept_whatever_the_keys(export):
    export("format=audacity", "output=labels/")
    (path := Path("labels/take.txt")).write_text(MINE)
    path.chmod(0o444)
    assert "write-protected" in export("format=audacity", "output=labels/", "overwrite=true")[2]
    assert export("format=audacity", f"output={path}", "overwrite=true")[0] == 2
    assert path.read_text() == MINE


@pytest.mark.parametrize(
    ("kind", "name", "text"),
    [
        ("audacity", "a.txt", "my notes"),
        ("json", "a.txt", MINE),
        ("json", "a.csv", "start,end,call\n0,2,A\n"),
        ("json", "a.csv", "query,rank,file,start,end,label\nq,1,take.mid,0,2,A\n"),
        ("html", "a.TextGrid", "x"),
        ("csv", "a.csv", "file,start,end,query,label,probability\ntake.mid,1,2,q,corrected,1\n"),
        ("csv", "truth.csv", "query,file\nq,take.mid\n"),
    ],
)
def test_one_file_is_refused_until_the_user_says_overwrite(export, kind, name, text):
    keys = (f"format={kind}", f"output={name}")
    Path(name).write_text(text)
    status, _, error = export(*keys)
    assert (status, "overwrite=true" in error, Path(name).read_text()) == (2, True, text)
    assert export(*keys, "overwrite=true")[0] == export(*keys)[0] == 0
    assert Path(name).read_text() != text


@pytest.mark.parametrize("kind", ["table", "json", "csv", "notes"])
def test_hits_from_anywhere_are_still_replaced(export, cli, kind):
    words = ("search", f"query={TUNE}", "collection=music", f"format={kind}")
    Path("hits.txt").write_text(cli(*words)[1] + "\n")
    assert cli(*words, "output=hits.txt")[0] == 0


@pytest.mark.parametrize(
    ("keys", "output"),
    [
        (["examples=music"], "music/take.txt"),
        (["examples=music/take.mid"], "music/take.txt"),
        (["examples=music", "labels=marks"], "marks/take.mid.wrong"),
    ],
)
def test_training_never_writes_over_its_labels(export, cli, keys, output):
    Path(output).parent.mkdir(exist_ok=True)
    Path(output).write_text(MINE)
    status, _, error = cli("train", *keys, f"output={output}", "overwrite=true")
    assert (status, "one of the inputs" in error, Path(output).read_text()) == (2, True, MINE)


def test_where_a_later_run_finds_nothing_our_file_goes_and_a_corrected_one_is_named(export):
    keys = ("format=audacity", "output=labels/")
    export(*keys)
    export(*keys, query=OTHER_TUNE)
    assert files_in("labels") == {}
    Path("labels/take.txt").write_text(MINE)
    assert "kept labels/take.txt" in export(*keys, query=OTHER_TUNE)[2]
    assert files_in("labels") == {"take.txt": MINE}


def test_each_run_of_a_sweep_gets_a_folder(export):
    assert export("--multirun", "threshold=0.1,0.2", "format=audacity", "output=labels/")[0] == 0
    assert len(list(Path("multirun").rglob("labels/take.txt"))) == 2


def test_a_full_disk_is_one_line(export, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("praatio.textgrid.Textgrid.save", full)
    status, _, error = export("format=textgrid", "output=labels/")
    assert (status, "No space left" in error) == (2, True)


def test_the_record_of_format_1_is_read(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/exports-1", tmp_path / "exports-1")
    (path := tmp_path / "take.txt").write_bytes(MINE.encode())
    monkeypatch.setattr(exports.platformdirs, "user_state_path", lambda _: tmp_path)
    monkeypatch.setattr(exports.os.path, "realpath", lambda _: "/labels/take.txt")
    assert exports.is_unchanged_export(path)
    path.write_bytes(MINE.upper().encode())
    assert not exports.is_unchanged_export(path)
