"""Teaching the transcriber, and its saved file."""

import json

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.features.notes.cues import COLUMNS, PITCH
from melodyhmm.features.notes.decoding import NOTE
from melodyhmm.learning.notes.batches import LabelledTake, NoteBatches
from tests.notes.playing import NOTES, assert_heard, in_a_row, played, rows_of
from tests.sounds import RATE, ROOT, write_wav


def write_take(folder, name, sounded, labelled):
    write_wav(folder / f"{name}.wav", played(sounded))
    (folder / f"{name}.txt").write_text("".join(f"{start:.3f}\t{end:.3f}\t{pitch}\n" for start, end, pitch in labelled))


def with_grace_notes(seed):
    """A player who leads into each note from a third above, and a teacher who counts the two as one note."""
    written = in_a_row(np.random.default_rng(seed).integers(60, 72, 10), seconds=0.7, gap=0.15)
    sounded = []
    for start, end, pitch in written:
        sounded += [(start, start + 0.14, pitch + 3), (start + 0.14, end, pitch)]
    return sounded, written


@pytest.mark.slow
def test_it_learns_what_its_teacher_calls_a_note(cli, tmp_path):
    for seed in range(3):
        write_take(tmp_path / "takes", seed, *with_grace_notes(seed))
    words = (f"examples={tmp_path}/takes", "output=taught.safetensors", "format=json", "run_dir=null")
    status, report, _ = cli("train", "trainer=transcriber", *words)
    figures = json.loads(report)
    assert (status, figures["notes"], figures["held_out"], figures["transposition"]) == (0, 30, 1, 0)
    assert figures["shipped"]["starts"] < 0.5 < 0.9 < figures["taught"]["ends"]

    sounded, written = with_grace_notes(9)
    new = (played(sounded), RATE)
    assert_heard(rows_of(melodyhmm.transcribe(new, transcriber="taught.safetensors")), written)
    assert len(melodyhmm.transcribe(new)) == len(sounded)  # the shipped network is as it was


@pytest.mark.parametrize(
    ("offsets", "settings", "expected"),
    [
        ([2.2], {}, 2),  # a clarinet in B flat, played flat
        ([0.3] * 5, {}, 0.3),  # labels from another reference pitch
        ([0.4, -0.3, 0.3, 0.1, -0.1], {}, 0),  # performers who are each out of tune in their own way
        ([2], {"trainer.transposition": 0}, 0),
    ],
)
def test_the_labels_transposition(tmp_path, offsets, settings, expected):
    for number, offset in enumerate(offsets):
        write_take(tmp_path, number, NOTES, np.add(NOTES, (0, 0, offset)).round(2))
    taught = melodyhmm.train(tmp_path, trainer="transcriber", steps=1, folds=0, **settings)
    assert isinstance(taught, melodyhmm.Transcriber)
    assert ("the labels lie" in taught.report.text) == bool(expected)
    assert_heard(rows_of(melodyhmm.transcribe((played(), RATE), transcriber=taught)), np.add(NOTES, (0, 0, expected)))
    assert melodyhmm.measure((played(), RATE), transcriber=taught)[0].tonic == pytest.approx(60.2, abs=0.06)


@pytest.mark.parametrize(
    ("labels", "settings", "problem"),
    [
        ([(0.5, 0.9, "trill")], {}, "line 1: 'trill'"),
        ([(0.5, 0.9, 261.6)], {}, "in Hz"),
        ([(0.5, 0.9, "C4"), (90, 91, "D4")], {}, "lasts only"),
        ([(0.5, 0.9, "C4"), (0.5, 0.9, "C3")], {}, "two notes start at 0.5 s"),
        ([(0.5, 0.9, "rest")], {}, "no recording has note labels"),
        ([(0.5, 0.9, "C4")], {"inputs": "mel"}, "inputs= is for training a classifier"),
    ],
)
def test_bad_examples_are_refused(tmp_path, labels, settings, problem):
    write_take(tmp_path, "take", NOTES, labels)
    with pytest.raises(melodyhmm.InputError, match=problem):
        melodyhmm.train(tmp_path, trainer="transcriber", **settings)


def test_a_batchs_answers_stay_with_its_frames_at_any_tempo():
    """The pitch is there exactly in the notes, which start every 20 frames and last for 12."""
    cues = np.zeros((2000, COLUMNS), np.float32)
    cues[:, PITCH] = np.where(np.arange(2000) % 20 < 12, 60, np.nan)
    starts = 0.02 * (np.arange(0, 2000, 20) - 0.5)
    batch = NoteBatches([LabelledTake(cues, starts, starts + 0.24)]).batch(torch.Generator().manual_seed(0))
    is_voiced = batch.features[..., 0] > 0
    assert (is_voiced == (batch.targets == NOTE)).float().mean() > 0.999
    rises = is_voiced[:, 1:] & ~is_voiced[:, :-1]
    assert abs(batch.begins[:, 1:][rises].mean() - batch.begins[:, :-1][rises].mean()) < 0.03
    assert batch.begins[:, 1:][rises].min() > 0.6


def test_a_transcriber_of_format_4_opens_whole():
    """It was taught with labels that lie a tone above their sound."""
    notes = melodyhmm.transcribe((played(), RATE), transcriber=ROOT / "tests/fixtures/transcriber-v4.safetensors")
    assert_heard(rows_of(notes), np.add(NOTES, (0, 0, 2)))


def test_a_classifier_is_no_transcriber():
    with pytest.raises(melodyhmm.InputError, match="a transcriber model is needed"):
        melodyhmm.transcribe((played(), RATE), transcriber=ROOT / "tests/fixtures/classifier-v4.safetensors")
