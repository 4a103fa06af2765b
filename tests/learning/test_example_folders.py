"""What is read from a folder of examples. Nothing here trains."""

import logging
import pickle

import numpy as np
import pytest

from melodyhmm.errors import InputError
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.labels.owners import REGISTER_FILE
from melodyhmm.learning.clips import read_clips
from melodyhmm.learning.examples import Layout, background_clips, read_examples, read_labelled
from melodyhmm.learning.validation import folds_of, report_of
from melodyhmm.store.workspace import open_workspace
from tests.sounds import midi_bytes, note_events, tone, write_pitch_track, write_wav

RATE = 44_100
TRACKER = RealVoicesSalience()


@pytest.fixture
def workspace(tmp_path_factory):
    with open_workspace(tmp_path_factory.mktemp("index"), "cpu", 1) as opened:
        yield opened


@pytest.fixture
def read(tmp_path, workspace):
    def read_with(seed=0, **layout):
        return read_examples(tmp_path, TRACKER, workspace, Layout(**layout), seed)

    return read_with


def write_labels(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{start}\t{end}\t{text}\n" for start, end, text in rows))


def write_take(path, seconds, *rows):
    """Write a MIDI file with a note in each second, which needs no tracking, and its labels if there are any."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(midi_bytes(note_events([60 + second % 7 for second in range(seconds)], [1.0] * seconds)))
    if rows:
        write_labels(path.with_suffix(".txt"), *rows)


def marks_in(tmp_path):
    (tmp_path / "labels").mkdir()
    (tmp_path / "labels" / REGISTER_FILE).write_text('{"version": 1}')
    return tmp_path / "labels"


def known(examples, root):
    """Return each recording's labels and wrong marks, and whether it is complete, by its path inside ``root``."""
    return {
        own.recording.source.relative_to(root).as_posix(): (own.labels, own.wrong, bool(own.complete))
        for own in examples.recordings
    }


def counts(examples):
    return {name: len(clips) for name, clips in examples.clips.items()}


def whistle(seconds):
    """Return a tone that is too high for the tracker's sample rate, and that fades so that it makes no click."""
    times = np.arange(round(seconds * RATE)) / RATE
    return 0.05 * np.sin(2 * np.pi * 15_000 * times) * np.hanning(len(times))


@pytest.mark.parametrize(("unlabelled", "is_complete"), [("auto", True), ("none", True), ("unknown", False)])
def test_label_files_are_complete_and_a_recording_without_one_never_is(unlabelled, is_complete, tmp_path, read, caplog):
    write_take(tmp_path / "a.mid", 6, (3, 5, "turn"), (1, 2, "turn"))
    write_take(tmp_path / "empty.mid", 5)
    write_labels(tmp_path / "empty.txt")
    write_take(tmp_path / "later.mid", 150)
    with caplog.at_level(logging.INFO, "melodyhmm"):
        examples = read(unlabelled=unlabelled)
    assert known(examples, tmp_path) == {
        "a.mid": ([("turn", 1, 2), ("turn", 3, 5)], [], is_complete),
        "empty.mid": ([], [], is_complete),
        "later.mid": ([], [], False),
    }
    assert examples.labelled_seconds == pytest.approx(11 * is_complete, abs=0.3)
    assert "2.5 minutes of recordings have no labels" in caplog.text
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(("unlabelled", "is_complete"), [("auto", False), ("none", True)])
def test_marks_are_partial_and_wrong_ones_are_read(unlabelled, is_complete, tmp_path, read):
    for seconds, name in enumerate(["a.mid", "day2/b.mid", "day3/c.mid"], 6):
        write_take(tmp_path / name, seconds)
    marks = marks_in(tmp_path)
    write_labels(marks / "a.mid.txt", (1, 2, "turn"))
    write_labels(marks / "a.mid.wrong", (1, 2, "turn"), (3, 4, "turn"), (4, 5, "no such class"), (50, 51, "turn"))
    write_labels(marks / "day2/b.mid.wrong", (2, 3, "turn"))
    assert known(read(unlabelled=unlabelled), tmp_path) == {
        "a.mid": ([("turn", 1, 2)], [("turn", 3, 4)], is_complete),
        "day2/b.mid": ([], [("turn", 2, 3)], is_complete),
        "day3/c.mid": ([], [], False),
    }
    assert list(read_labelled(tmp_path, Layout())) == [tmp_path / "a.mid"]


def test_one_folder_of_clips_is_enough_and_loose_recordings_go_with_it(tmp_path, read):
    write_take(tmp_path / "turn/a.mid", 3)
    assert counts(read()) == {"turn": 1}
    write_take(tmp_path / "loose.mid", 4)
    write_take(tmp_path / "concerts/long.mid", 130)
    examples = read()
    assert counts(examples) == {"turn": 1}
    assert set(known(examples, tmp_path)) == {"loose.mid", "concerts/long.mid"}


@pytest.mark.parametrize("name", ["loose.mid", "concerts/long.mid"])
def test_no_class_is_an_error(name, tmp_path, read):
    write_take(tmp_path / name, 130)
    with pytest.raises(InputError, match="no class to learn"):
        read()


def test_long_recordings_in_subfolders_are_not_clips(tmp_path, read):
    write_take(tmp_path / "day1/a.mid", 40, (1, 2, "turn"))
    write_take(tmp_path / "day1/b.mid", 41)
    write_take(tmp_path / "day2/c.mid", 42)
    write_take(tmp_path / "slide/d.mid", 3)
    examples = read()
    assert counts(examples) == {"slide": 1, "turn": 1}
    assert set(known(examples, tmp_path)) == {"day1/a.mid", "day1/b.mid", "day2/c.mid"}


def test_short_recordings_with_some_labels_are_clips_only_beside_other_clips(tmp_path, read, caplog):
    write_take(tmp_path / "bird/a.mid", 4, (1, 2, "chirp"))
    write_take(tmp_path / "bird/b.mid", 5)
    assert counts(read()) == {"chirp": 1}
    write_take(tmp_path / "frog/c.mid", 3)
    assert counts(read()) == {"bird": 2, "frog": 1}
    assert "these labels are not used: a.txt" in caplog.text


def test_a_recording_is_not_unlabelled_beside_its_labelled_pitch_track(tmp_path, read):
    write_wav(tmp_path / "take.wav")
    write_pitch_track(tmp_path / "take.f0.csv", np.full(300, 60.0))
    write_labels(tmp_path / "take.f0.csv.txt", (1, 2, "held"))
    assert list(known(read(), tmp_path)) == ["take.f0.csv"]


@pytest.mark.parametrize(
    ("each", "seconds", "unlabelled", "warnings"),
    [(3, 900, "auto", 1), (3, 900, "none", 0), (3, 900, "unknown", 0), (3, 100, "auto", 0), (11, 1200, "auto", 0)],
)
def test_sparse_label_files_get_one_warning(each, seconds, unlabelled, warnings, tmp_path, read, caplog):
    write_take(tmp_path / "a.mid", seconds, *[(at, at + 1, f"figure {at % 14}") for at in range(14 * each)])
    read(unlabelled=unlabelled)
    assert caplog.text.count("unlabelled=unknown") == warnings


def test_sound_with_no_pitch_is_kept_and_only_silence_is_left_out(tmp_path, read, caplog):
    hiss = np.random.default_rng(0).normal(0, 0.01, RATE // 2)
    write_wav(tmp_path / "a.wav", np.r_[hiss, np.zeros(RATE), whistle(0.5), np.zeros(RATE // 2)], RATE)
    write_labels(tmp_path / "a.txt", (0, 0.5, "hiss"), (0.6, 1, "hiss"), (1.5, 2, "whistle"), (2, 2.5, "gap"))
    examples = read()
    assert counts(examples) == {"hiss": 1, "whistle": 1}
    assert not any(clips[0].is_pitched for clips in examples.clips.values())
    assert "line 2: silent" in caplog.text
    assert "'gap' is taken as a pause" in caplog.text

    report = report_of(examples, {}, [], {}, 0)
    assert report.figures["classes"] == 2
    assert "whistle: 1 example" in report.text


def test_a_brief_call_in_a_pitch_track_is_kept(tmp_path, read, caplog):
    write_pitch_track(tmp_path / "a.f0.csv", np.r_[np.full(100, np.nan), np.full(6, 72.0), np.full(100, np.nan)])
    write_labels(tmp_path / "a.txt", (0, 1, "gap"), (1, 1.06, "call"))
    assert counts(read()) == {"call": 1}
    assert "'gap' is taken as a pause" in caplog.text


def test_the_noise_of_a_room_is_a_pause_only_under_a_usual_name(tmp_path, read):
    sound = tone([60], [1.0], before=2, after=0, rate=RATE)
    write_wav(tmp_path / "a.wav", sound + np.random.default_rng(0).normal(0, 0.003, len(sound)), RATE)
    write_labels(tmp_path / "a.txt", (0, 1, "breath"), (1, 2, "sil"), (2, 3, "note"))
    assert counts(read()) == {"breath": 1, "note": 1}


def test_clips_to_classify_need_sound_and_a_background_needs_pitch(tmp_path, workspace, read):
    write_wav(tmp_path / "sounds/silent.wav", np.zeros(RATE), RATE)
    write_wav(tmp_path / "sounds/tune.wav")
    write_wav(tmp_path / "sounds/whistle.wav", whistle(1), RATE)
    clips, skipped = read_clips(tmp_path / "sounds", TRACKER, workspace)
    clips = pickle.loads(pickle.dumps(clips))  # as on the way to a worker
    assert [(clip.recording.source.stem, clip.is_pitched) for clip in clips] == [("tune", True), ("whistle", False)]
    assert [error.reason for error in skipped] == ["silent"]

    write_take(tmp_path / "turn/a.mid", 9)
    examples = read(background=str(tmp_path / "sounds"))
    assert [clip.source.stem for clip in background_clips(examples, 0)] == ["tune"]


def test_fewer_labels_are_among_more_and_leave_the_rest_unknown(tmp_path, read):
    write_take(tmp_path / "a.mid", 20, *[(at, at + 1, "xy"[at % 2]) for at in range(20)])
    two, five, everything = (read(labels_a_class=most) for most in (2, 5, 10))
    assert [counts(examples) for examples in (two, five)] == [{"x": 2, "y": 2}, {"x": 5, "y": 5}]
    assert len(two.recordings[0].labels) == 4
    assert set(two.recordings[0].labels) < set(five.recordings[0].labels)
    assert read(labels_a_class=5, seed=1).recordings[0].labels != five.recordings[0].labels
    assert [bool(examples.recordings[0].complete) for examples in (five, everything)] == [False, True]


def test_a_fold_keeps_no_label_that_is_held_out(tmp_path, read):
    write_take(tmp_path / "a.mid", 6, *[(at, at + 1, "turn") for at in range(6)])
    folds = list(folds_of(read(), 3, 0))
    assert len(folds) == 3
    for kept, held in folds:
        (labelled,) = kept.recordings
        assert {span.start for span in labelled.labels} == set(range(6)) - {clip.start for _, clip in held}
        assert not labelled.complete


@pytest.mark.parametrize(
    ("layout", "message"),
    [({"unlabelled": "unknwon"}, "did you mean unknown"), ({"labels_a_class": 0}, "labels_a_class must be a whole")],
)
def test_wrong_settings_are_refused(layout, message):
    with pytest.raises(InputError, match=message):
        Layout(**layout)


def test_a_complete_stretch_is_complete_and_draws_no_warning(tmp_path, read, caplog):
    write_take(tmp_path / "a.mid", 60)
    write_take(tmp_path / "b.mid", 61)
    marks = marks_in(tmp_path)
    write_labels(marks / "a.mid.txt", (1, 2, "turn"))
    write_labels(marks / "a.mid.complete", (0, 5, "complete"))
    write_labels(marks / "b.mid.complete", (7, 9, "complete"))
    assert [own.complete for own in read().recordings] == [[(0, 5)], [(7, 9)]]
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []
