import numpy as np
import pytest

import melodyhmm
from tests.learning.figures import FIGURES, figure
from tests.learning.settings import BRIEF
from tests.sounds import RATE, tone, write_wav


def labelled(path, more="", encoding="utf-8"):
    """Each figure twice, with another tune between."""
    pieces, lines = [], []
    for number, name in enumerate([*FIGURES] * 2):
        pieces += [tone(), figure(name, number)]
        end = sum(map(len, pieces)) / RATE
        lines.append(f"{end - len(pieces[-1]) / RATE:.6f}\t{end:.6f}\t{name} é\n")
    write_wav(path, np.concatenate(pieces))
    path.with_suffix(".txt").write_text("".join(lines) + more, encoding)
    return path


@pytest.mark.parametrize("layout", ["file", "folder", "nested"])
def test_each_label_is_an_example_of_its_class(layout, tmp_path):
    take = labelled(tmp_path / ("2019/take.wav" if layout == "nested" else "take.wav"), encoding="utf-16")
    classifier = melodyhmm.train(take if layout == "file" else tmp_path, frontend="quarter_tone", folds=0, **BRIEF)
    predictions = classifier.predict([(figure(name, 4), RATE) for name in FIGURES])
    assert [(clip.label, clip.match) for clip in predictions] == [(f"{name} é", True) for name in FIGURES]
    assert classifier.report.figures["clips"] == 6


def test_labels_add_to_folders_and_unusable_ones_are_named(own_examples, caplog):
    labelled(own_examples / "take.wav", "1\t1\tmajor\n1\t3\t\n900\t901\tmajor\n0\t0.5\tmajor\n1\t4\tmajor\n")
    figures = melodyhmm.train(own_examples, folds=0, **BRIEF).report.figures
    assert (figures["classes"], figures["clips"]) == (6, 19)
    for words in (
        "line 7: the label marks a point",
        "line 8: the label has no text",
        "line 9: the recording ends",
        "line 10: silent",
    ):
        assert words in caplog.text


@pytest.mark.parametrize("text", ["la la la\n", "0.2\t0.5\tC4\n0.5\t0.7\tD4\n"], ids=["lyrics", "notes"])
def test_other_text_beside_clips_leaves_their_folder_a_class(text, own_examples):
    for clip in own_examples.glob("*/*.wav"):
        clip.with_suffix(".txt").write_text(text)
    assert melodyhmm.train(own_examples, folds=0, **BRIEF).labels == sorted(FIGURES)


@pytest.mark.parametrize(("more", "message"), [("3\t1\tx\n", "line 7: the end"), ("900\t901\tx\n", "class x has no")])
def test_wrong_labels_are_refused(more, message, tmp_path):
    with pytest.raises(melodyhmm.InputError, match=message):
        melodyhmm.train(labelled(tmp_path / "take.wav", more), folds=0, **BRIEF)


def test_labels_that_overlap_or_pass_the_end_are_named_and_kept(tmp_path, caplog):
    take = labelled(tmp_path / "music/take.wav")
    end = float(take.with_suffix(".txt").read_text().split()[-3])
    (folder := tmp_path / "marks").mkdir()
    labelled(folder / "take.wav", f"5.5\t6.5\tmajor é\n{end - 1.5}\t{end + 1}\tfalling é\n").unlink()
    take.with_suffix(".txt").unlink()
    assert melodyhmm.train(take.parent, labels=folder, folds=0, **BRIEF).report.figures["clips"] == 8
    for words in ("take.txt: line 7: the label overlaps that of line 1", "line 8: the recording ends at"):
        assert words in caplog.text


@pytest.mark.parametrize(("pause", "more"), [("quiet", ""), ("-", "1\t2\t-\n")], ids=["always silent", "a usual name"])
def test_labels_for_pauses_are_no_class(pause, more, tmp_path, caplog):
    take = labelled(tmp_path / "take.wav", f"0\t0.4\t{pause}\n0.4\t0.8\t{pause}\n{more}")
    assert melodyhmm.train(take, folds=0, **BRIEF).labels == [f"{name} é" for name in sorted(FIGURES)]
    assert f"'{pause}' is taken as a pause" in caplog.text
