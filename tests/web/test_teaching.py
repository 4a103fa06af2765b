"""Teaching in the background, and what is left after a stop, a restart or a kill."""

import shutil
import threading
import time
from pathlib import Path

import httpx
import psutil
import pytest

import melodyhmm
from benchmarks.page_user import server_process
from melodyhmm.io.labels.marks import Marks
from melodyhmm.learning.trainer import ClassifierTrainer
from melodyhmm.workbench.bench import Workbench
from tests.learning.gestures import performance, write_labels
from tests.learning.settings import BRIEF, BRIEF_VDHMMS, as_words
from tests.sounds import ROOT, write_pitch_track
from tests.web.conftest import calling

pytestmark = pytest.mark.slow

BRIEFLY = as_words(BRIEF | BRIEF_VDHMMS)
ENDLESSLY = as_words(BRIEF | {"steps": 10**7})
CLASSIFIER = ROOT / "tests/fixtures/classifier-v3.safetensors"
FIXTURE = ROOT / "tests/fixtures/workbench-1"


@pytest.fixture
def take(tmp_path):
    write_pitch_track(tmp_path / "music/slide/other.f0.csv", performance(1, 6)[0])
    return write_pitch_track(tmp_path / "music/take.f0.csv", performance(0, 12)[0])


def mark(client, take, start, end, label, right=True):
    new = {"start": start, "end": end, "label": label, "right": right}
    assert client.put("file/marks", params={"file": str(take)}, json={"new": new}).is_success


def mark_the_first(client, take):
    for row in performance(0, 12)[1][:5]:
        mark(client, take, *row)


def wait_for(client, is_reached):
    deadline = time.monotonic() + 300
    while not is_reached(status := client.get("teaching").json()):
        assert time.monotonic() < deadline, status
        time.sleep(0.05)
    return status


def ended(client):
    return wait_for(client, lambda status: status["state"] != "running")


def label_all(client):
    client.post("labelling", params={"name": "mine.safetensors"}, content=CLASSIFIER.read_bytes())
    assert ended(client) == {"state": "done", "error": None}


def rows(client, by=None):
    return [row for row in client.get("occurrences").json()["occurrences"] if by in (None, row["by"])]


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_teaching_learns_what_the_page_shows_while_marking_goes_on(take, tmp_path, monkeypatch):
    write_labels(take.with_name("take.txt"), [(1, 2, "never brought in")])
    has_begun, may_go_on, train_on, seen = threading.Event(), threading.Event(), ClassifierTrainer.train_on, []

    def held_up(trainer, examples, workspace):
        seen.append(examples)
        has_begun.set()
        assert may_go_on.wait(60)
        return train_on(trainer, examples, workspace)

    monkeypatch.setattr(ClassifierTrainer, "train_on", held_up)
    with calling(take.parent, tmp_path / "marks", BRIEFLY) as client:
        mark_the_first(client, take)
        mark(client, take, 15, 16, "slide", right=False)
        client.put("file/complete", params={"file": str(take)}, json={"start": 0, "end": 4})
        assert client.post("teaching").json()["state"] == "running"
        assert has_begun.wait(60)
        assert client.post("teaching").status_code == 409
        mark(client, take, 17, 17.5, "meanwhile")
        client.patch("figure", params={"figure": "slide"}, json={"name": "glide"})
        marks = {path: data for path, data in files_in(tmp_path / "marks").items() if ".csv." in path.name}
        may_go_on.set()
        assert ended(client)["state"] == "done"
        assert marks.items() <= files_in(tmp_path / "marks").items()
        assert client.get("figures").json()["lesson"]["marks_changed"]

    [examples] = seen
    known = {Path(own.recording.name).name: (len(own.labels), own.wrong, own.complete) for own in examples.recordings}
    assert known == {"other.f0.csv": (0, [], []), "take.f0.csv": (5, [("slide", 15, 16)], [(0, 4)])}
    assert set(examples.clips) == {label for *_, label in performance(0, 12)[1][:5]}


def test_proposals_are_those_of_label_and_give_way_to_the_person(take, tmp_path):
    with calling(take.parent, tmp_path / "marks") as client:
        label_all(client)
        segments = melodyhmm.label(CLASSIFIER, take.parent)
        fields = ("file", "start", "end", "label", "probability")
        assert [[row[name] for name in fields] for row in rows(client)] == [
            [getattr(segment, name) for name in fields] for segment in segments
        ]
        first, second, third, fourth, *rest = (segment for segment in segments if segment.file == str(take))
        mark(client, take, first.start, first.end, "mine")
        mark(client, take, second.start, second.end, second.label, right=False)
        mark(client, take, third.end - 0.1, third.end + 0.3, "mine")
        client.put("file/complete", params={"file": str(take)}, json={"start": fourth.start, "end": fourth.end})
        left = client.get("file/proposals", params={"file": str(take)}).json()["proposals"]
        assert [row["start"] for row in left] == [third.start, *(segment.start for segment in rest)]
        assert left[0]["end"] == pytest.approx(third.end - 0.1)

        doubtful = melodyhmm.label(CLASSIFIER, take.parent, order="doubt", top=6, labels=tmp_path / "marks")
        queue = client.get("queue", params={"top": 6}).json()["proposals"]
        assert [(row["file"], row["start"]) for row in queue] == [(own.file, own.start) for own in doubtful]


def test_proposals_follow_a_renamed_figure_and_a_renamed_recording(take, tmp_path):
    with calling(take.parent, tmp_path / "marks") as client:
        label_all(client)
        before = [row["label"] for row in rows(client)]
        one, other, _ = sorted(set(before))
        client.patch("figure", params={"figure": one}, json={"name": other})
        client.patch("figure", params={"figure": other}, json={"name": one})
        assert [row["label"] for row in rows(client)] == [one if label == other else label for label in before]
        client.delete("figure", params={"figure": one})
        assert len(rows(client)) == len(before) - before.count(one) - before.count(other)
        for _ in range(3):
            client.post("undo")
        take.rename(take.with_name("z.f0.csv"))
        write_pitch_track(take, performance(2, 3)[0])
        while client.get("status").json()["files"] < 3:
            time.sleep(0.05)
        assert [row["label"] for row in rows(client)] == before
        assert client.get("figures").json()["lesson"]["new_files"] == 1
        client.post("labelling")
        ended(client)
        assert len(rows(client)) == len(before) + 3


def test_a_stop_and_a_kill_during_training_lose_nothing(take, tmp_path):
    marks = tmp_path / "marks"
    with calling(take.parent, marks, ENDLESSLY) as client:
        label_all(client)
        mark_the_first(client, take)
        before, stored = rows(client), files_in(marks)
        client.post("teaching")
        wait_for(client, lambda status: status["stage"].startswith("Learning"))
        assert client.post("search", params={"notes": "C4 D4 E4"}).is_success
        client.delete("teaching")
        assert ended(client)["state"] == "stopped"
    assert {row["by"] for row in before} == {"person", "model"}

    with (
        server_process(take.parent, marks, *ENDLESSLY) as (address, process),
        httpx.Client(base_url=f"{address}/api/", timeout=120, trust_env=False) as client,
    ):
        while client.post("teaching").status_code == 503:
            time.sleep(0.05)
        wait_for(client, lambda status: status["stage"].startswith("Learning"))
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert not psutil.wait_procs(children, timeout=30)[1]
    assert files_in(marks) == stored
    with calling(take.parent, marks) as client:
        assert rows(client) == before
        assert client.get("classifier").content == CLASSIFIER.read_bytes()


def test_a_failure_says_why_and_a_file_that_is_no_classifier_is_refused(take, tmp_path):
    with calling(take.parent, tmp_path / "marks", BRIEFLY) as client:
        start, *_ = performance(0, 12)[1][0]
        mark(client, take, start - 0.07, start - 0.04, "in a rest")
        client.post("teaching")
        assert ended(client)["state"] == "failed"
        assert "lies on silence" in ended(client)["error"]
        refusal = client.post("labelling", params={"name": "notes.txt"}, content=b"hello")
        assert refusal.json()["error"].startswith("notes.txt: ")


def test_the_first_format_opens_whole_and_a_later_one_is_refused(tmp_path):
    marks = shutil.copytree(FIXTURE, tmp_path / "marks")
    (tmp_path / "music").mkdir()
    take = shutil.copy(ROOT / "tests/fixtures/sentence.ogg", tmp_path / "music/renamed.ogg")
    with calling(take.parent, marks) as client:
        assert [(row["start"], row["label"], row["by"]) for row in rows(client)] == [
            (0.5, "montée", "person"),
            (1.5, "turn", "model"),
            (2.1, "turn", "model"),
        ]
        assert client.get("file/marks", params={"file": str(take)}).json()["complete"] == [{"start": 0, "end": 1.4}]
        assert client.get("queue").json()["total"] == 3
        listed = client.get("figures").json()
    assert [(figure["key"], figure["colour"]) for figure in listed["figures"]] == [("m", "#112233"), ("2", "#e8710a")]
    assert listed["figures"][0]["held_out"] == {
        "marks": 3,
        "found": 2,
        "false_alarms": 1,
        "f1": 0.667,
        "taken_for": "turn",
    }
    for name in ("melodyhmm-lesson.json", "melodyhmm-figures.json"):
        for text, words in (("{", "damaged; delete it"), ('{"version": 2}', "newer melodyhmm")):
            (marks / name).write_text(text)
            with pytest.raises(melodyhmm.InputError, match=f"{name}: .*{words}"):
                Workbench(Marks(marks), None)
