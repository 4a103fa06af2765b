"""Learning from partial labels, and from sound whose pitch does not tell the figures apart."""

import threading

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.io.labels.owners import REGISTER_FILE
from tests.learning.gestures import (
    GESTURES,
    ONE_REGISTER,
    assert_labelled,
    performance,
    write_labels,
    write_performance,
)
from tests.learning.settings import BRIEF, BRIEF_VDHMMS
from tests.sounds import write_pitch_track, write_wav

pytestmark = pytest.mark.slow

QUICK = BRIEF_VDHMMS | {"folds": 0, "steps": 40, "trainer.learning.frame_networks": 1}
RATE = 32_000


def first_three(labels, name):
    return [row for row in labels if row[2] == name][:3]


def count_found(segments, labels):
    """Count the labels that have a segment of their class with nearly the same edges."""
    found = 0
    for start, end, name in labels:
        edges = [(segment.start, segment.end) for segment in segments if segment.label == name]
        found += pytest.approx((start, end), abs=0.2) in edges
    return found


def test_three_marks_of_each_figure_find_the_unmarked_ones_in_any_register(tmp_path):
    take, labels = write_performance(tmp_path, 0, 36)
    write_labels(tmp_path / "take0.txt", [row for name in GESTURES for row in first_three(labels, name)])
    segments = melodyhmm.label(melodyhmm.train(tmp_path, unlabelled="unknown", **QUICK), take)
    assert count_found(segments, labels) >= 0.9 * max(len(labels), len(segments))

    taken_as_complete = melodyhmm.label(melodyhmm.train(tmp_path, unlabelled="none", **QUICK), take)
    assert count_found(taken_as_complete, labels) < len(labels) / 2


def test_one_class_is_enough(tmp_path):
    _, labels = write_performance(tmp_path / "train", 0, 24, ONE_REGISTER)
    write_labels(tmp_path / "train/take0.txt", first_three(labels, "slide"))
    classifier = melodyhmm.train(tmp_path / "train", unlabelled="unknown", **QUICK)
    take, labels = write_performance(tmp_path / "test", 1, 12, ONE_REGISTER)
    assert_labelled(melodyhmm.label(classifier, take), [row for row in labels if row[2] == "slide"])


def test_wrong_marks_keep_a_lookalike_out(tmp_path):
    """Slow waves are taken for a vibrato, until three of the eight are marked as wrong."""
    gestures = {"vibrato": GESTURES["vibrato <b>"], "wave": lambda times: 0.8 * np.sin(2 * np.pi * 3 * times)}
    curve, labels = performance(0, 16, gestures, ONE_REGISTER)
    take = write_pitch_track(tmp_path / "take.f0.csv", curve)
    vibratos = [row for row in labels if row[2] == "vibrato"]
    mistakes = [(start, end, "vibrato") for start, end, name in labels if name == "wave"]
    (marks := tmp_path / "labels").mkdir()
    (marks / REGISTER_FILE).write_text('{"version": 1}')
    write_labels(marks / "take.f0.csv.txt", vibratos[:3])
    before = melodyhmm.label(melodyhmm.train(tmp_path, **QUICK), take)
    assert count_found(before, mistakes) >= 3

    write_labels(marks / "take.f0.csv.wrong", mistakes[:3])
    after = melodyhmm.label(melodyhmm.train(tmp_path, **QUICK), take)
    assert count_found(after, vibratos) == len(after) >= 6


def harmonics(numbers):
    """Make a sound of which only the timbre is fixed."""

    def sound(times, rng):
        phases = 2 * np.pi * rng.uniform(200, 300) * times
        samples = sum(np.sin(number * phases) for number in numbers)
        return samples / samples.std()

    return sound


def whistle(first_hertz, last_hertz):
    def sound(times, rng):
        hertz = rng.uniform(0.97, 1.03) * np.linspace(first_hertz, last_hertz, len(times))
        return np.sin(2 * np.pi * hertz.cumsum() / RATE)

    return sound


def write_calls(path, sounds, seed, count, hiss=0.0):
    """Write a recording of short sounds between pauses, with its label file, and return the labels."""
    rng = np.random.default_rng(seed)
    pieces = [np.zeros(RATE // 4)]
    labels = []
    for name in rng.permutation(np.resize(list(sounds), count)).tolist():
        times = np.arange(round(rng.uniform(0.4, 0.6) * RATE)) / RATE
        fade = np.minimum(1, np.minimum(times, times[::-1]) / 0.02)
        start = sum(map(len, pieces)) / RATE
        labels.append((start, start + times[-1], name))
        pieces += [0.1 * fade * sounds[name](times, rng), np.zeros(round(rng.uniform(0.2, 0.4) * RATE))]
    samples = np.concatenate(pieces)
    write_wav(path, (samples + hiss * rng.normal(size=len(samples))).astype(np.float32), RATE)
    write_labels(path.with_suffix(".txt"), labels)
    return labels


@pytest.mark.parametrize(
    "sounds",
    [
        {"dull": harmonics([1, 2, 3]), "bright": harmonics(range(1, 13))},
        {"rising": whistle(9000, 12_000), "falling": whistle(12_000, 9000)},
    ],
    ids=["timbre", "above the tracker"],
)
def test_spectra_are_chosen_where_the_pitch_says_nothing(sounds, tmp_path):
    write_calls(tmp_path / "train/take.wav", sounds, 0, 12)
    classifier = melodyhmm.train(tmp_path / "train", **QUICK)
    assert classifier.report.figures["inputs"] in ("mel", "pitch_mel")
    classifier.save(tmp_path / "saved")
    labels = write_calls(tmp_path / "new.wav", sounds, 1, 8)
    assert_labelled(melodyhmm.label(tmp_path / "saved", tmp_path / "new.wav"), labels)


def test_labels_in_one_recording_carry_over_to_others_that_sound_different(tmp_path):
    """Only the labelled recording has hiss, by which a network could tell that the others have no labels."""
    sounds = {"dull": harmonics([1, 2, 3]), "bright": harmonics(range(1, 13))}
    write_calls(tmp_path / "hissing.wav", sounds, 0, 24, hiss=0.003)
    labels = write_calls(tmp_path / "clean.wav", sounds, 1, 60)
    (tmp_path / "clean.txt").unlink()
    classifier = melodyhmm.train(tmp_path, inputs="mel", **QUICK)
    assert_labelled(melodyhmm.label(classifier, tmp_path / "clean.wav"), labels)


def test_an_interrupt_stops_the_networks_that_are_being_trained(tmp_path):
    """One network interrupts the run once another is under way. That one must not take another step."""
    write_performance(tmp_path, 0, 6)
    both_began = threading.Barrier(2, timeout=120)
    interrupted = threading.Event()
    steps = []

    class Interrupting(torch.nn.Linear):
        def forward(self, features):
            if self.training:
                steps.append(threading.current_thread())
                if not interrupted.is_set():
                    if both_began.wait() == 0:
                        raise KeyboardInterrupt
                    interrupted.wait(120)
            return super().forward(features)

    settings = BRIEF | {"steps": 50, "trainer.learning.frame_networks": 2, "workers": 2}
    with pytest.raises(KeyboardInterrupt):
        melodyhmm.train(tmp_path, network=lambda inputs, outputs: Interrupting(inputs, outputs), **settings)
    interrupted.set()
    for worker in set(steps):
        worker.join(120)
    assert len(steps) == 2
