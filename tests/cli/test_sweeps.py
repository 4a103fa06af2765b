"""Sweeps of training, the learning curve, and the rule that only runs of one set are tested against each other."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import melodyhmm
from melodyhmm import jobs
from melodyhmm.cli.comparison import RecordedRun, compare_runs
from melodyhmm.evaluation.fingerprints import RightAnswer, fingerprint_of
from melodyhmm.tasks import evaluate
from melodyhmm.trainers import Report
from tests.learning.gestures import write_performance
from tests.sounds import OTHER_PITCHES, midi_bytes, note_events, write_wav


def write_search_set(folder, music):
    for name in ("midi/a.mid", "queries/q1.mid"):
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_bytes(music)
    (folder / "truth.csv").write_text("query,file\nq1,a\n")


@pytest.fixture
def untrained(monkeypatch):
    """Stands in for the training and scoring of a classifier's set. F1 is a hundredth of the labels that are kept."""

    def evaluate_classifier(trainer, *_):
        f1 = (trainer.layout.labels_a_class or 0) / 100
        return {"f1": f1, "intervals": {}, "each": {"f1": {"held": f1, "slide": f1}}}

    monkeypatch.setattr(evaluate, "evaluate_classifier", evaluate_classifier)


def write_labelled_set(folder, seed):
    write_performance(folder / "train", 0, 3)
    write_performance(folder / "test", seed, 3)
    return folder


def test_search_sets_with_the_same_names_are_told_apart(cli):
    write_search_set(Path("one"), midi_bytes())
    write_search_set(Path("other"), midi_bytes(note_events(OTHER_PITCHES)))
    shutil.copytree("one", "copy")
    status, out, _ = cli("evaluate", "--multirun", "set=one,other,copy", "run_dir=runs", "format=json")
    assert status == 0
    assert [(run["map"], "p" in run) for run in json.loads(out)["runs"]] == [(1, False), (1, False), (1, True)]
    status, _, error = cli("compare", "baseline=runs/0", "run=runs/1")
    assert (status, "different sets" in error) == (2, True)
    assert cli("compare", "baseline=runs/0", "run=runs/2")[0] == 0

    figures = json.loads(Path("runs/0/figures.json").read_text())
    del figures["truth"]  # as an earlier release wrote them
    Path("runs/0/figures.json").write_text(json.dumps(figures))
    assert cli("compare", "baseline=runs/0", "run=runs/2")[0] == 0


def test_a_labelled_sets_truth_is_its_test_labels(tmp_path, untrained):
    def truth_of(folder, **keys):
        return melodyhmm.evaluate(folder, **keys)["truth"]

    folder = write_labelled_set(tmp_path / "one", 1)
    truth = truth_of(folder)
    assert truth != truth_of(write_labelled_set(tmp_path / "other", 2))
    write_performance(folder / "train", 5, 3)
    assert truth == truth_of(folder, labels_a_class=1)
    (folder / "test/take1.txt").write_text("1\t2\theld\n")
    assert truth != truth_of(folder)


def test_a_set_of_clips_truth_is_their_classes(tmp_path, untrained):
    for name in ("train/a/1.wav", "test/a/1.wav"):
        write_wav(tmp_path / name)
    truth = melodyhmm.evaluate(tmp_path)["truth"]
    (tmp_path / "test/a").rename(tmp_path / "test/b")
    assert melodyhmm.evaluate(tmp_path)["truth"] != truth


def test_the_fingerprint_that_runs_have_recorded_stays_the_same(tmp_path):
    (tmp_path / "a.wav").write_bytes(b"sound")
    truth = [RightAnswer(tmp_path / "a.wav", "held", 1, 2.5), RightAnswer(tmp_path / "gone.wav", "slide")]
    assert fingerprint_of(truth) == fingerprint_of(reversed(truth)) == "43f797a820b2e5b8"


def test_each_run_is_tested_against_the_first_of_its_own_set():
    scores = [("one", 0.25), ("other", 0.5), ("one", 0.5), ("other", 1.0)]
    runs = [RecordedRun({}, {"truth": truth, "each": {"map": {"a": score, "b": score}}}) for truth, score in scores]
    assert [run.figures.get("map_gain") for run in compare_runs(runs, 0).runs] == [None, None, 0.25, 0.5]


def test_a_sweep_of_train_has_a_row_and_a_file_for_each_run(cli, monkeypatch):
    def train(examples, config, *_):
        figures = {"inputs": "mel", "held_out_f1": config.steps / 100}
        return SimpleNamespace(report=Report("", figures), save=lambda path: Path(path).write_text(str(config.steps)))

    monkeypatch.setattr(jobs, "train", train)
    words = ("train", "--multirun", "examples=takes", "output=mine.safetensors", "steps=25,50")
    header, _, second = (line.split() for line in cli(*words)[1].splitlines())
    assert header == ["steps", "inputs", "result", "held_out_f1"]
    assert (second[1], Path(second[2]).read_text(), float(second[3])) == ("mel", "50", 0.5)

    runs = json.loads(cli(*words, "inputs=auto,mel", "format=json")[1])["runs"]
    assert (runs[0]["inputs"], runs[0]["inputs_read"]) == ("auto", "mel")
    assert [Path(run["result"]).read_text() for run in runs] == ["25", "25", "50", "50"]


def test_the_learning_curve(cli, untrained):
    def curve(*words):
        status, out, error = cli("evaluate", "experiment=learning_curve", "set=set", "format=json", *words)
        assert status == 0, error
        return json.loads(out)["runs"]

    write_labelled_set(Path("set"), 1)
    assert [(run["labels_a_class"], run["f1"]) for run in curve()] == [(1, 0.01), (3, 0.03), (10, 0.1), (30, 0.3)]
    assert [run["f1"] for run in curve("--multirun", "labels_a_class=2,5")] == [0.02, 0.05]

    target = "tests.test_learning_keys.Wide"
    runs = curve(f"network._target_=null,{target}")
    assert [(run["labels_a_class"], run["network._target_"]) for run in runs[2:4]] == [(3, None), (3, target)]
    with pytest.raises(melodyhmm.InputError, match="once for each value of labels_a_class="):
        melodyhmm.evaluate("set", experiment="learning_curve")
