import shutil
from functools import partial

import numpy as np
import pytest

import melodyhmm
from melodyhmm.errors import Conflict
from melodyhmm.io.folders import find_media
from melodyhmm.io.labels.marked import Mark, Marked, TimeRange
from melodyhmm.io.labels.marks import Edit, Marks
from tests.sounds import ROOT, encode, midi_bytes, tone, write_pitch_track, write_wav

TURN = Mark(1, 2, "turn", True)
FALL = Mark(2, 3, "fall", True)


@pytest.fixture
def music(tmp_path):
    write_wav(tmp_path / "music/take.wav")
    write_wav(tmp_path / "music/day2/take.wav", tone(before=2))
    return tmp_path / "music"


@pytest.fixture
def marks(tmp_path):
    return Marks(tmp_path / "marks")


def subject(root, name):
    with melodyhmm.Collection(root / name) as alone:
        return root, root / name, alone._open.listing().seconds


def edit(marks, take, changed):
    root, recording, seconds = take
    return marks.edit(root, find_media(root)[0], {recording: Edit(seconds, changed)})[recording].after


def change(marks, take, old, new):
    *_, seconds = take
    pair = (old and old.as_stored(seconds), new and new.checked(seconds))
    return list(edit(marks, take, lambda marked: marked.with_changes([pair])).marks)


def marks_of(marks, take):
    root, recording, _ = take
    return list(marks.of(root, find_media(root)[0], recording).marks)


def texts(marks, root):
    found = marks.right_marks(root, find_media(root)[0])
    return {path.relative_to(root).as_posix(): [label.text for label in labels] for path, labels in found.items()}


def test_marks_follow_their_recordings_even_when_those_swap_names(music, marks, caplog):
    change(marks, subject(music, "take.wav"), None, TURN)
    change(marks, subject(music, "day2/take.wav"), None, FALL)
    (music / "take.wav").rename(music / "first.wav")
    assert texts(marks, music) == {"first.wav": ["turn"], "day2/take.wav": ["fall"]}
    (music / "day2/take.wav").rename(music / "take.wav")
    (music / "first.wav").rename(music / "day2/take.wav")
    assert change(marks, subject(music, "take.wav"), FALL, FALL._replace(end=4)) == [FALL._replace(end=4)]
    assert texts(marks, music) == {"day2/take.wav": ["turn"], "take.wav": ["fall"]}
    assert not caplog.text


def test_a_new_recording_of_the_same_name_neither_gets_the_marks_nor_replaces_them(music, marks, tmp_path, caplog):
    change(marks, subject(music, "take.wav"), None, TURN)
    away = (music / "take.wav").rename(tmp_path / "away.wav")
    write_wav(music / "take.wav", tone()[::-1])  # of the same length
    assert texts(marks, music) == {}
    assert "take.wav.txt is not used" in caplog.text
    change(marks, subject(music, "take.wav"), None, FALL)
    away.rename(music / "back.wav")
    assert texts(marks, music) == {"take.wav": ["fall"], "back.wav": ["turn"]}


@pytest.mark.parametrize("name", ["take.wav", "tune.mid", "curve.f0.csv"])
def test_a_recording_whose_tags_change_keeps_its_marks(name, music, marks, caplog):
    (music / "tune.mid").write_bytes(midi_bytes())
    write_pitch_track(music / "curve.f0.csv", np.full(300, 60.0))
    change(marks, subject(music, name), None, TURN)
    (music / name).write_bytes((music / name).read_bytes() + b"\n")
    assert texts(marks, music) == {name: ["turn"]}
    assert "has changed since it was marked" in caplog.text


@pytest.mark.parametrize("version", [1, 2])
def test_a_part_of_the_collection_gets_its_own_marks_and_a_copy_gets_none(version, music, marks, caplog):
    change(marks, subject(music, "take.wav"), None, TURN)
    change(marks, subject(music, "day2/take.wav"), None, FALL)
    shutil.copy(music / "take.wav", music / "day2/copy.wav")
    if version == 1:
        (marks.folder / "melodyhmm-marks.json").write_text('{"version": 1}')
    assert texts(marks, music / "day2") == {"take.wav": ["fall"]}
    assert not caplog.text


def test_a_recording_that_is_made_quieter_in_another_format_keeps_its_marks(music, marks):
    change(marks, subject(music, "take.wav"), None, TURN)
    (music / "take.wav").write_bytes(encode("ogg", "libopus", 0.3 * tone()))
    assert texts(marks, music) == {"take.wav": ["turn"]}


def test_two_tabs_leave_one_mark(music, marks):
    take = subject(music, "take.wav")
    change(marks, take, None, TURN)
    assert change(marks, take, None, nudged := TURN._replace(end=2.05)) == [nudged]
    with pytest.raises(Conflict):
        change(marks, take, TURN, TURN._replace(label="other"))
    assert change(marks, take, TURN, nudged) == [nudged]


@pytest.mark.parametrize("label", ["\ufeffrise", "rise\u202c ", "monte\u0301e", '"a', "7", "#1", "\\ x"])
def test_a_mark_is_removed_by_the_text_that_made_it(label, music, marks):
    take, mark = subject(music, "take.wav"), Mark(1.0004, 99, label, True)
    assert change(marks, take, None, mark) == marks_of(marks, take) != []
    assert change(marks, take, mark, None) == marks_of(marks, take) == []


@pytest.mark.parametrize("right", [True, False])
def test_a_crash_between_the_two_files_loses_no_mark(music, marks, monkeypatch, right):
    take, old = subject(music, "take.wav"), TURN._replace(right=right)
    change(marks, take, None, old)
    writes, write = iter([True, False]), Marks._write
    monkeypatch.setattr(Marks, "_write", lambda *given: write(*given) if next(writes) else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        change(marks, take, old, old._replace(right=not right))
    assert [mark[:3] for mark in marks_of(marks, take)] == [old[:3]]


@pytest.mark.parametrize(("version", "name", "last"), [(1, "day 1/take.wav", 3), (2, "renamed.ogg", 2.702)])
def test_each_format_opens_and_a_newer_one_is_refused(version, name, last, tmp_path):
    folder = shutil.copytree(ROOT / f"tests/fixtures/marks-v{version}", tmp_path / "marks")
    (recording := tmp_path / "music" / name).parent.mkdir(parents=True)
    shutil.copy(ROOT / "tests/fixtures/sentence.ogg", recording)
    take = subject(tmp_path / "music", name)
    stored = [(0.5, 1.25, "montée", True), (2, last, "turn", False)]
    assert marks_of(Marks(folder), take) == stored
    assert change(Marks(folder), take, None, added := Mark(0, 0.25, "new", True)) == [added, *stored]
    recording.rename(recording.with_name("again.ogg"))
    assert list(texts(Marks(folder), tmp_path / "music").values()) == [["new", "montée"]]
    (folder / "melodyhmm-marks.json").write_text('{"version": 3}')
    with pytest.raises(melodyhmm.InputError, match="newer"):
        Marks(folder)


def test_complete_stretches_join_split_and_follow_their_recording(music, marks):
    take = subject(music, "take.wav")
    for start, end, is_complete in ((0, 1, True), (2, 3, True), (1, 2.5, True), (0.5, 0.75, False)):
        edit(marks, take, partial(Marked.with_complete, stretch=TimeRange(start, end), is_complete=is_complete))
    assert (marks.folder / "take.wav.complete").read_text() == "0.000\t0.500\tcomplete\n0.750\t3.000\tcomplete\n"
    renamed = (music / "take.wav").rename(music / "renamed.wav")
    assert marks.label_files(music, find_media(music)[0])[renamed].complete == ((0, 0.5), (0.75, 3))


def test_a_refused_change_in_one_recording_leaves_the_others_alone(music, marks):
    edits = {
        music / "take.wav": Edit(5, lambda marked: marked.with_changes([(None, TURN)])),
        music / "day2/take.wav": Edit(6, lambda marked: marked.with_changes([(TURN, FALL)])),
    }
    with pytest.raises(Conflict):
        marks.edit(music, find_media(music)[0], edits)
    assert texts(marks, music) == {}


def test_a_merge_leaves_one_mark_on_each_stretch_and_right_wins():
    staying = [Mark(0, 1, "b", True), Mark(2, 3, "b", False), Mark(4, 5, "b", True), Mark(0, 9, "c", False)]
    arriving = [Mark(0.1, 1, "a", True), Mark(2, 3.1, "a", True), Mark(4, 5, "a", False), Mark(6, 7, "a", False)]
    merged = Marked.of(staying + arriving, []).relabelled("a", "b").marks
    expected = [(0, 1, "b", True), (0, 9, "c", False), (2, 3.1, "b", True), (4, 5, "b", True), (6, 7, "b", False)]
    assert list(merged) == expected


def test_a_change_by_an_editor_is_seen(music, marks):
    take = subject(music, "take.wav")
    change(marks, take, None, TURN)
    assert marks_of(marks, take) == [TURN]
    (marks.folder / "take.wav.txt").write_text("2\t3\tfall\n")
    assert marks_of(marks, take) == [FALL]


def test_many_changes_at_once_give_what_comparing_every_pair_does():
    rng = np.random.default_rng(0)
    starts, lengths = rng.uniform(0, 20, 400).round(1), rng.choice([0.1, 0.2, 0.5, 1, 2, 4], 400)
    added = [
        Mark(start, start + length, rng.choice(["a", "b"]), True) for start, length in zip(starts, lengths, strict=True)
    ]
    expected = []
    for new in added:
        expected = [*(mark for mark in expected if not mark.is_same_occurrence(new)), new]
    assert len(expected) < 300
    assert list(Marked().with_changes((None, new) for new in added).marks) == sorted(expected)
