import json

import numpy as np
import pytest
from safetensors.numpy import save_file

import melodyhmm
from melodyhmm.align.vdhmm.notes import Z_STATE
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io import stored
from melodyhmm.io.typed import parse_notes
from melodyhmm.learning.class_fit import ClassFitter
from melodyhmm.learning.reestimation import Fitting
from melodyhmm.runtime.devices import CPU
from tests.learning.figures import FIGURES, LENGTHS, figure
from tests.learning.settings import BRIEF, NO_NETWORKS
from tests.sounds import EXAMPLES, RATE, ROOT, midi_bytes, note_events, tone, write_wav

pytestmark = pytest.mark.slow

NEW_CLIPS = [(figure(name, 4), RATE) for name in FIGURES]


def test_new_clips_are_labelled_and_the_notes_are_learned(classifier):
    assert [clip.label for clip in classifier.predict(NEW_CLIPS)] == list(FIGURES)
    assert classifier.report.figures["accuracy"] == 1
    for name, text in classifier.patterns.items():
        assert np.diff(parse_notes(text).pitches).tolist() == np.diff(FIGURES[name]).tolist()
    assert all(np.diff(history).min() > -1e-3 for history in classifier.report.curves.values())


@pytest.mark.parametrize(
    "settings",
    [
        {"experiment": "pattern_classification"},
        {"tracker": "constant_q", **BRIEF},
        {"tracker": "narrowed_autocorrelation", **BRIEF},
    ],
)
def test_other_configs(examples, settings, tmp_path):
    melodyhmm.train(examples, frontend="quarter_tone", folds=0, **settings).save(tmp_path / "a.safetensors")
    assert [clip.label for clip in melodyhmm.load(tmp_path / "a.safetensors").predict(examples)] == sorted(
        [*FIGURES] * 4
    )


def test_the_papers_reestimation_recovers_known_parameters():
    rng, means, spreads = np.random.default_rng(0), np.array([20, 40, 30, 25]), np.array([3, 6, 4, 2])
    clips = []
    for _ in range(300):
        lengths = np.round(rng.normal(means, spreads)).astype(int) + 1  # n frames give n - 1 zeros
        lengths[[0, -1]] -= 1
        lengths[1] *= rng.random() > 0.3
        # The paper's skip keeps the interval of the note after.
        clips.append(np.repeat([60.0, 62, 67, 64] if lengths[1] else [60.0, 0, 65, 62], lengths))
    fit = ClassFitter(PatternSettings(), Fitting(), Quantiser(), 0.02, 0, CPU).fit(
        "a", clips, parse_notes("C4:1 D4:1 G4:1 E4:1")
    )
    z_states = (fit.model.kinds == Z_STATE).nonzero()[:, 0]
    assert np.diff(fit.history).min() > -1e-4
    np.testing.assert_allclose(fit.model.durations.distribution.mean[z_states].detach(), means, atol=0.9)
    np.testing.assert_allclose(fit.model.durations.distribution.std[z_states].detach(), spreads, rtol=0.15)
    assert fit.model.transitions[z_states[0], z_states[1:3] - 1].tolist() == pytest.approx([0.7, 0.3], abs=0.07)


def test_the_same_seed_gives_the_same_file_and_it_predicts_the_same(classifier, examples, tmp_path):
    classifier.save(tmp_path / "a")
    melodyhmm.train(examples, frontend="quarter_tone", folds=0, workers=1, **BRIEF).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert melodyhmm.load(tmp_path / "a").predict(NEW_CLIPS) == classifier.predict(NEW_CLIPS)


def test_a_prototype_overrides_the_clips(own_examples):
    (own_examples / "falling/prototype.mid").write_bytes(
        midi_bytes(note_events(np.subtract(FIGURES["falling"], 24).tolist(), LENGTHS))
    )
    assert melodyhmm.train(own_examples, folds=0, **NO_NETWORKS).patterns["falling"].split()[1].startswith("C3:")


def test_poor_examples_get_warnings_and_no_nan(own_examples, caplog):
    for number in (1, 2, 3):
        (own_examples / f"major/{number}.wav").unlink()
    write_wav(own_examples / "neutral/silent.wav", np.zeros(RATE))
    (own_examples / "neutral/bad.wav").write_text("no")
    scores = melodyhmm.train(own_examples, **BRIEF).predict(NEW_CLIPS)[0].scores
    assert np.isfinite(list(scores.values())).all()
    assert all(
        words in caplog.text for words in ("major has a single clip", "silent.wav: silent", "bad.wav: not audio")
    )
    (own_examples / "empty").mkdir()
    with pytest.raises(melodyhmm.InputError, match="class empty has no usable clips"):
        melodyhmm.train(own_examples, **BRIEF)


def test_damaged_foreign_and_newer_files(classifier, tmp_path, monkeypatch):
    classifier.save(path := tmp_path / "a.safetensors")
    good = path.read_bytes()
    for data, message in (
        (good[:-50], "damaged"),
        (good[:-50] + b"x" * 50, "damaged"),
        (good[:40], "damaged"),
        (b"\x80\x04pickle" * 9, "no safetensors"),
    ):
        path.write_bytes(data)
        with pytest.raises(melodyhmm.InputError, match=message):
            melodyhmm.load(path)
    for metadata, message in (
        ({}, "another program"),
        ({"melodyhmm": json.dumps({"version": stored.FORMAT_VERSION + 1})}, "newer"),
    ):
        save_file({"weight": np.zeros(2)}, path, metadata or None)
        with pytest.raises(melodyhmm.InputError, match=message):
            melodyhmm.load(path)


def test_a_file_cannot_choose_what_code_runs(classifier, tmp_path):
    classifier.save(path := tmp_path / "a.safetensors")
    details, arrays = stored.read_stored(path, "classifier")
    stored.write_stored(
        path, "classifier", stored.Stored(details | {"tracker": {"name": "builtins.print", "settings": {}}}, arrays)
    )
    with pytest.raises(melodyhmm.InputError, match="damaged"):
        melodyhmm.load(path)


@pytest.mark.parametrize(("version", "match"), [(1, None), (2, True)])
def test_each_older_version_of_the_file(version, match, tmp_path):
    classifier = melodyhmm.load(ROOT / f"tests/fixtures/classifier-v{version}.safetensors")
    predictions = classifier.predict(EXAMPLES / "new_clips")
    assert [(clip.label, clip.match) for clip in predictions] == [
        (name, match) for name in ("mordent", "slide", "turn")
    ]
    assert len(melodyhmm.search(classifier, EXAMPLES / "new_clips", top=1)) == 3
    classifier.save(tmp_path / "again")
    assert f'\\"version\\": {version}'.encode() in (tmp_path / "again").read_bytes()
    assert melodyhmm.load(tmp_path / "again").predict(EXAMPLES / "new_clips") == predictions


def test_a_clip_of_no_class_has_a_label_but_is_no_match(classifier):
    strangers = [(tone(), RATE), (tone([60, 62, 65, 67, 65], LENGTHS), RATE)]
    assert [clip.match for clip in classifier.predict(NEW_CLIPS + strangers)] == [True] * 3 + [False] * 2
    assert all(clip.label and clip.match for clip in classifier.predict(strangers, threshold=0))
    with pytest.raises(melodyhmm.InputError, match="threshold"):
        classifier.predict(strangers, threshold=2)


def test_one_clip_a_class_still_gives_a_verdict(own_examples):
    for path in own_examples.glob("*/[123].wav"):
        path.unlink()
    predictions = melodyhmm.train(own_examples, frontend="quarter_tone", **BRIEF).predict([*NEW_CLIPS, (tone(), RATE)])
    assert [clip.match for clip in predictions] == [True, True, True, False]


def test_every_format_shows_the_match(cli):
    keys = (
        f"classifier={ROOT}/tests/fixtures/classifier-v2.safetensors",
        f"clips={EXAMPLES}/music/ode_to_joy_flute.mp3",
    )
    assert json.loads(cli("classify", *keys, "format=json")[1])["clips"][0]["match"] is False
    assert [line.split(",")[-1] for line in cli("classify", *keys, "format=csv")[1].splitlines()] == ["match", "false"]
    assert [line.split()[1] for line in cli("classify", *keys, "threshold=0")[1].splitlines()] == ["match", "yes"]


def test_malformed_contours_are_refused(classifier, tmp_path):
    classifier.save(path := tmp_path / "a.safetensors")
    details, arrays = stored.read_stored(path, "classifier")
    for changed in ({"contours": arrays["contours"][:, :3]}, {"contour_classes": arrays["contour_classes"] * 0}):
        stored.write_stored(path, "classifier", stored.Stored(details, arrays | changed))
        with pytest.raises(melodyhmm.InputError, match="damaged"):
            melodyhmm.load(path)


def test_a_file_of_version_2_gives_the_scores_that_it_gave():
    clips = melodyhmm.load(ROOT / "tests/fixtures/classifier-v2.safetensors").predict(
        [EXAMPLES / "hum.mp3", EXAMPLES / "new_clips"]
    )
    released = [[0.509, -17.295, 10.955], [226.633, 42.358, 57.118], [41.665, 254.348, 26.4], [44.951, 30.327, 218.458]]
    assert [list(clip.scores.values()) for clip in clips] == [pytest.approx(row, abs=0.2) for row in released]
