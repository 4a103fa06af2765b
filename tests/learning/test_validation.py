import json
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest

import melodyhmm
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.validation import folds_of
from tests.learning.figures import LENGTHS, figure
from tests.learning.settings import BRIEF, as_words
from tests.sounds import RATE, tone, write_wav


def clips_of(*rows):
    """Rows of class, recording and start."""
    clips = {}
    for label, group, start in rows:
        clips.setdefault(label, []).append(Clip(group, None, None, 0.02, start, start + 1, None, group))
    return Examples(clips, {}, [], [])


def test_a_recordings_clips_stay_in_one_fold_and_no_class_is_held_out_whole():
    rows = [(label, take, start) for take in "abcd" for start, label in enumerate("xyxy")]
    folds = list(folds_of(clips_of(*rows, ("z", "a", 9)), 3, 0))
    assert sorted((label, clip.name, clip.start) for _, held in folds for label, clip in held) == sorted(rows)
    for kept, held in folds:
        assert not {clip.name for _, clip in held} & {clip.name for label in "xy" for clip in kept.clips[label]}


def test_a_single_recording_is_cut_into_runs_of_time():
    folds = folds_of(clips_of(*[("xy"[start % 2], "a", start) for start in range(12)]), 3, 0)
    assert sorted(sorted(clip.start for _, clip in held) for _, held in folds) == np.arange(12).reshape(3, 4).tolist()


def test_a_mislabelled_clip_is_named_and_played(own_examples, cli):
    wrong = write_wav(own_examples / "major/<i>.wav", figure("falling", 5))
    status, out, _ = cli(
        "train",
        f"examples={own_examples}",
        "output=a",
        "frontend=quarter_tone",
        "folds=2",
        "run_dir=run",
        *as_words(BRIEF),
    )
    (mistake,) = json.loads(Path("run/figures.json").read_text())["mistakes"]
    assert (mistake["file"], mistake["predicted"], mistake["looks_mislabelled"]) == (str(wrong), "falling", True)
    assert (status, str(wrong) in out) == (0, True)
    page = Path("run/report.html").read_text()
    assert (page.count("<audio"), page.count("it looks mislabelled"), "<i>" in page) == (3 * 3 + 3, 1, False)


def test_a_folder_of_what_is_no_class_keeps_a_lookalike_out(own_examples, tmp_path):
    lookalike = [72, 69, 71, 64.5, 66]
    for shift in (0, 3):
        write_wav(own_examples / f"other/{shift}.wav", tone(lookalike, LENGTHS, shift=shift))
    melodyhmm.train(own_examples, background=own_examples / "other", folds=0, **BRIEF).save(tmp_path / "a")
    shutil.rmtree(own_examples / "other")
    clips = [(tone(lookalike, LENGTHS, shift=1), RATE), (figure("falling", 4), RATE)]
    plain, warned = melodyhmm.train(own_examples, folds=0, **BRIEF), melodyhmm.load(tmp_path / "a")
    assert plain.labels == warned.labels
    assert [[clip.match for clip in c.predict(clips, threshold=1e-4)] for c in (plain, warned)] == [
        [True, True],
        [False, True],
    ]


def test_folders_whose_names_differ_only_in_their_unicode_form_are_one_class(own_examples):
    for old, form in (("major", "NFC"), ("neutral", "NFD")):
        (own_examples / old).rename(own_examples / unicodedata.normalize(form, "montée"))
    assert melodyhmm.train(own_examples, folds=0, **BRIEF).labels == ["falling", "montée"]


def test_keys_of_a_classifier_are_refused_for_other_models(own_examples):
    with pytest.raises(melodyhmm.InputError, match="tier= is for"):
        melodyhmm.train(own_examples, model="rank_order", tier="a")
