"""``label`` leaves out what has been answered, and can give the most doubtful segments first."""

import json
from pathlib import Path

import pytest

import melodyhmm
from melodyhmm.io.labels.label import Label, LabelFile
from melodyhmm.results.segments import Segment
from melodyhmm.tasks import doubt, label
from tests.learning.gestures import write_performance
from tests.sounds import ROOT, TUNE

CLASSIFIER = ROOT / "tests/fixtures/classifier-v3.safetensors"


def segment(name, probability, start=1.0, end=2.0):
    return Segment("take.wav", start, end, "<classifier>", name, probability)


def row(found):
    return f"{found.start}\t{found.end}\t{found.label}\n"


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubt")
    for seed in range(2):
        write_performance(folder, seed, 12)
        (folder / f"take{seed}.txt").unlink()
    return folder


@pytest.fixture(scope="module")
def everything(takes):
    return melodyhmm.label(CLASSIFIER, takes, threshold=0)


def test_the_nearest_to_the_doubtful_probability_come_first():
    segments = [segment("a", probability) for probability in (0.99, 0.1, 0.42, 0.6)]
    assert [found.probability for found in doubt.most_doubtful(segments, 3)] == [0.42, 0.6, 0.1]


def test_no_class_fills_the_list_while_another_has_segments():
    segments = [segment("common", 0.4)] * 30 + [segment("rare", 0.99)] * 30
    names = [found.label for found in doubt.most_doubtful(segments, 8)]
    assert names[0] == "common"
    assert 4 < names.count("common") < 8


@pytest.mark.parametrize(
    ("right", "wrong", "answered"),
    [
        ([(1.0, 2.0, "other")], [], True),
        ([(1.2, 1.4, "a")], [], True),
        ([(0.0, 9.0, "a")], [], True),
        ([(1.8, 3.0, "a")], [], False),
        ([(1.5, 1.5, "a")], [], False),
        ([(0.0, 9.0, "")], [], False),
        ([], [(1.1, 2.1, "a")], True),
        ([], [(1.0, 2.0, "other")], False),
    ],
)
def test_what_answers_a_segment(right, wrong, answered):
    path = Path("take.txt")
    file = LabelFile(path, [Label(path, 1, *mark) for mark in right], [Label(path, 1, *mark) for mark in wrong])
    assert (doubt.unanswered([segment("a", 0.5)], doubt.as_answers(file)) == []) == answered


def test_a_complete_stretch_answers_the_segments_whose_middles_lie_in_it():
    file = LabelFile(Path("take.complete"), [], is_marks=True, complete=[(1.4, 5.2)])
    segments = [segment("a", 0.5, start, start + 1) for start in (0, 1, 3, 5)]
    assert [left.start for left in doubt.unanswered(segments, doubt.as_answers(file))] == [0, 5]


def test_doubt_is_across_the_collection_and_below_the_usual_threshold(takes, everything, monkeypatch):
    assert len(everything) > 20
    monkeypatch.setattr(label, "TUNING", label.LabellingTuning(threshold=1.0))
    assert melodyhmm.label(CLASSIFIER, takes, order="doubt") == doubt.most_doubtful(everything, 20)
    with melodyhmm.Collection(takes, top=2) as music:
        assert music.label(CLASSIFIER, order="doubt", top=5) == doubt.most_doubtful(everything, 5)
        assert music.label(CLASSIFIER, threshold=1, order="doubt") == []


def test_marks_and_label_files_leave_their_segments_out(takes, everything, tmp_path, cli):
    first, last = everything[0], everything[-1]
    (tmp_path / "labels").mkdir()
    (tmp_path / "labels/take0.txt").write_text(row(first))
    assert melodyhmm.label(CLASSIFIER, takes, 0, labels=tmp_path / "labels") == everything[1:]

    marks = Path("marks")
    marks.mkdir()
    (marks / "melodyhmm-marks.json").write_text('{"version": 1}')
    (marks / "take0.f0.csv.txt").write_text(row(first))
    (marks / "take1.f0.csv.wrong").write_text(row(last))
    Path("takes").symlink_to(takes)
    words = (f"query={CLASSIFIER}", "collection=takes", "labels=marks", "order=doubt", "top=99", "format=json")
    asked = json.loads(cli("label", *words)[1])["segments"]
    expected = doubt.most_doubtful(everything[1:-1], 99)
    assert [(found["start"], found["label"]) for found in asked] == [(found.start, found.label) for found in expected]


@pytest.mark.parametrize("format", ["table", "csv", "html", "sonic", "textgrid", "eaf"])
def test_every_format_takes_the_order(takes, cli, format):
    assert cli("label", f"query={CLASSIFIER}", f"collection={takes}", "order=doubt", f"format={format}")[0] == 0


def test_a_label_file_is_in_order_of_time(takes, cli):
    words = ("label", f"query={CLASSIFIER}", f"collection={takes / 'take0.f0.csv'}", "order=doubt")
    by_doubt = [found["start"] for found in json.loads(cli(*words, "format=json")[1])["segments"]]
    written = [float(line.split()[0]) for line in cli(*words, "format=audacity")[1].splitlines()]
    assert written == sorted(by_doubt) != by_doubt


def test_top_is_idle_in_order_of_time(takes, everything, caplog):
    assert melodyhmm.label(CLASSIFIER, takes, 0, top=1) == everything
    assert "top= does nothing here" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["order=dobt"], "did you mean doubt?"),
        (["order=doubt", "top=0"], "top must be"),
        (["labels=nowhere"], "labels= must be a folder"),
        (["order=doubt", f"query={TUNE}"], "needs a trained classifier"),
    ],
)
def test_bad_usage_gets_one_line(takes, cli, words, message):
    status, _, error = cli("label", f"query={CLASSIFIER}", f"collection={takes}", *words)
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
