import json
import re

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.io import stored
from melodyhmm.io.audio import stream_audio
from melodyhmm.learning import pinned
from melodyhmm.learning.decoding import best_edges
from melodyhmm.tasks.label import LabellingTuning
from tests.learning.figures import FIGURES, LENGTHS, figure
from tests.learning.gestures import GESTURES, assert_labelled, gesture, performance, sung, write_performance
from tests.learning.settings import BRIEF_VDHMMS, NO_NETWORKS
from tests.sounds import EXAMPLES, RATE, ROOT, midi_bytes, note_events, tone, write_pitch_track, write_wav

pytestmark = pytest.mark.slow

QUICK = BRIEF_VDHMMS | {"folds": 0, "trainer.learning.frame_networks": 1}


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takes")
    for seed in range(3):
        write_performance(folder / "train", seed, 15)
    return folder, *write_performance(folder / "test", 9, 12)


@pytest.fixture(scope="module")
def saved(takes):
    melodyhmm.train(takes[0] / "train", **QUICK).save(path := takes[0] / "gestures.safetensors")
    return path


def test_gestures_are_learned_from_pitch_tracks_and_found_in_tracks_and_in_audio(saved, takes):
    _, take, labels = takes
    with melodyhmm.Collection([take, (np.concatenate(list(stream_audio(take, RATE))), RATE)]) as music:
        segments = music.label(melodyhmm.load(saved))
        assert music.label(saved, threshold=1) == []
    assert_labelled(segments[: len(labels)], labels)
    assert_labelled(segments[len(labels) :], labels)
    assert min(segment.probability for segment in segments) > 0.5


def test_windows_join_without_a_seam(saved, takes, monkeypatch):
    monkeypatch.setattr(pinned, "WINDOW_FRAMES", 90)
    monkeypatch.setattr(pinned, "MARGIN_FRAMES", 60)
    assert_labelled(melodyhmm.label(saved, takes[1]), takes[2])


def test_silence_and_unusable_files(saved, tmp_path):
    write_wav(tmp_path / "silent.wav", np.zeros(RATE))
    write_wav(tmp_path / "brief.wav", np.ones(3))
    (tmp_path / "bad.wav").write_text("no")
    (tmp_path / "book.abc").write_text("X:1\nK:C\nCDEF|\n\nX:2\nK:C\nGABc|\n")
    segments = melodyhmm.label(saved, tmp_path)
    assert (segments, [problem.file[-7:] for problem in segments.skipped]) == ([], ["bad.wav", "ook.abc"])


def test_every_format(saved, takes, cli):
    def written(style):
        status, out, _ = cli("label", f"query={saved}", f"collection={takes[1]}", f"format={style}")
        assert status == 0
        return out

    names, found = [name for _, _, name in takes[2]], json.loads(written("json"))
    assert (
        list(found["segments"][0])
        == written("csv").split()[0].split(",")
        == ["file", "start", "end", "query", "label", "probability"]
    )
    assert ({segment["query"] for segment in found["segments"]}, found["skipped"]) == ({str(saved)}, [])
    assert [line.split("\t")[2] for line in written("audacity").splitlines()] == names
    assert len(written("table").splitlines()) == 1 + len(names)
    page = written("html")
    assert (page.count("<audio"), "<svg" in page, "vibrato <b>" in page) == (len(names), True, False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["query=missing.safetensors"], "missing.safetensors"),
        ([f"query={ROOT}/tests/fixtures/classifier-v1.safetensors"], "train it again"),
        ([f"query={ROOT}/tests/fixtures/classifier-v2.safetensors", "threshold=2"], "threshold must"),
    ],
)
def test_what_cannot_label(keys, message, cli):
    status, _, err = cli("label", *keys, f"collection={EXAMPLES}/new_clips")
    assert (status, message in err) == (2, True)


def test_the_same_seed_gives_the_same_file_and_leaves_torchs_generator_alone(saved, takes, tmp_path):
    before = torch.get_rng_state()
    melodyhmm.train(takes[0] / "train", workers=1, **QUICK).save(tmp_path / "again")
    melodyhmm.load(saved).save(tmp_path / "loaded")
    assert saved.read_bytes() == (tmp_path / "again").read_bytes() == (tmp_path / "loaded").read_bytes()
    assert torch.equal(before, torch.get_rng_state())


def test_networks_that_do_not_fit_are_refused(saved, tmp_path):
    details, arrays = stored.read_stored(saved, "classifier")
    name = "decoder.transition_logits"
    for changed in ({name: arrays[name][:2]}, {name: arrays[name] * np.nan}):
        stored.write_stored(tmp_path / "a", "classifier", stored.Stored(details, arrays | changed), 4)
        with pytest.raises(melodyhmm.InputError, match="damaged"):
            melodyhmm.load(tmp_path / "a")


def test_a_file_of_version_3_labels_as_it_did(takes):
    expected = json.loads((ROOT / "tests/fixtures/classifier-v3.json").read_text())
    classifier = melodyhmm.load(ROOT / "tests/fixtures/classifier-v3.safetensors")
    assert_labelled(segments := melodyhmm.label(classifier, takes[1]), takes[2])
    np.testing.assert_allclose([(s.start, s.end) for s in segments], expected["segments"], atol=0.05)
    assert list(classifier.predict(EXAMPLES / "hum.mp3")[0].scores.values()) == pytest.approx(
        expected["scores"], abs=0.5
    )


def test_a_file_of_version_4_labels_as_it_did(tmp_path):
    """Its one network reads both the pitch and mel spectra, and learned from sung performances 0 to 2."""
    expected = json.loads((ROOT / "tests/fixtures/classifier-v4.json").read_text())
    classifier = melodyhmm.load(path := ROOT / "tests/fixtures/classifier-v4.safetensors")
    curve, labels = performance(9, 12)
    assert_labelled(segments := melodyhmm.label(classifier, (sung(curve), RATE)), labels)
    np.testing.assert_allclose([(s.start, s.end) for s in segments], expected["segments"], atol=0.05)
    clips = [(sung(gesture(name, np.random.default_rng(0))), RATE) for name in GESTURES]
    scores = [list(clip.scores.values()) for clip in classifier.predict(clips)]
    np.testing.assert_allclose(scores, expected["scores"], rtol=0.02)
    classifier.save(tmp_path / "again")
    assert (
        stored.read_stored(tmp_path / "again", "classifier").details == stored.read_stored(path, "classifier").details
    )


def test_several_networks_are_judged_and_weighed_on_the_labels_that_each_held_out(takes):
    settings = QUICK | {"trainer.learning.frame_networks": 2, "steps": 40, "folds": 2}
    classifier = melodyhmm.train(takes[0] / "train", **settings)
    figures = classifier.report.figures
    assert (figures["held_out_f1"] > 0.9, figures["accuracy"] > 0.9) == (True, True)
    assert list(figures["weights"]) == ["vdhmms", "exemplars", "networks", "shapes"]
    assert figures["weights"]["exemplars"] / figures["weights"]["shapes"] != pytest.approx(70 / 60, rel=1e-3)
    assert_labelled(melodyhmm.label(classifier, takes[1]), takes[2])


def test_evaluate_gives_event_f1_for_each_class(takes, cli):
    status, out, _ = cli("evaluate", f"set={takes[0]}", "trainer.learning.frame_networks=1", "run_dir=null")
    assert status == 0
    assert re.search(r"^f1 +1.0 +1 to 1$", out, re.MULTILINE) and re.search(r"^slide +4 +4 ", out, re.MULTILINE)


def test_clips_of_gestures_label_a_recording_too(takes, tmp_path):
    rng = np.random.default_rng(0)
    for number, name in enumerate([*GESTURES] * 5):
        write_pitch_track(tmp_path / name / f"{number}.f0.csv", gesture(name, rng))
    classifier = melodyhmm.train(tmp_path, **QUICK)
    assert_labelled(melodyhmm.label(classifier, takes[1]), takes[2])
    assert [clip.label for clip in classifier.predict(tmp_path)] == sorted([*GESTURES] * 5)


def clear_notes():
    """Return a take with a tune before each figure, and the figures' classes."""
    order = ["major", "falling", "major", "neutral", "major", "major"]
    return np.concatenate([piece for at, name in enumerate(order) for piece in (tone(), figure(name, at))]), order


def test_clips_of_clear_notes_label_a_recording_with_networks(examples):
    classifier = melodyhmm.train(examples, frontend="quarter_tone", inputs="pitch", **QUICK)
    take, order = clear_notes()
    assert [segment.label for segment in melodyhmm.label(classifier, (take, RATE))] == order


def test_without_networks_labelling_is_a_search_for_as_many_hits_as_there_are(examples, tmp_path, monkeypatch):
    classifier = melodyhmm.train(examples, frontend="quarter_tone", folds=0, **NO_NETWORKS)
    monkeypatch.setattr("melodyhmm.tasks.label.TUNING", LabellingTuning(first_top=2))
    take, order = clear_notes()
    assert [segment.label for segment in melodyhmm.label(classifier, (take, RATE))] == order
    (tmp_path / "a.mid").write_bytes(midi_bytes(note_events() + note_events(FIGURES["falling"], LENGTHS, start=5)))
    assert [(s.label, round(s.start)) for s in melodyhmm.label(classifier, tmp_path)] == [("falling", 5)]


def test_an_unclear_start_is_put_where_it_overlaps_either_truth():
    """The segment ends at frame 30, and begins at 22 or, a little less probably, at 6."""
    heads, bodies = np.zeros((2, 40))
    heads[[6, 22]], bodies[7:22], bodies[22], bodies[23:30] = (0.45, 0.55), 0.45, 0.45, 1
    first, last, probability = best_edges(heads, bodies, 22, 30, 40)
    assert (14 <= first <= 18, last, probability > 0.7) == (True, 30, True)
