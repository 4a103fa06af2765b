"""Where labels land in a corpus, and what is taught there. The recordings are stand-ins, and nothing here trains."""

import pickle
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
import torch

from melodyhmm.errors import FileError
from melodyhmm.learning import corpus as corpus_module
from melodyhmm.learning.batches import Mixture, key_spread
from melodyhmm.learning.corpus import Corpus, read_corpus
from melodyhmm.learning.decoding import FrameSpan
from melodyhmm.learning.examples import Examples, Labelled, LabelledSpan
from melodyhmm.learning.holding_out import Folds, merits
from melodyhmm.learning.inputs.base import Inputs, steps_in
from melodyhmm.learning.inputs.files import FileInput
from melodyhmm.learning.inputs.pitch import PitchInput
from melodyhmm.learning.material import painted
from melodyhmm.learning.tuning import TUNING
from melodyhmm.runtime.executors import LocalExecutor

FRAME = 0.1  # seconds
A, B, NONE, NOT_A, NOT_B = range(5)


@dataclass(frozen=True)
class Take:
    name: str
    seconds: float


class Clock(FileInput):
    """An input whose first value is the time at which each step begins."""

    def read(self, recording, spans, step):
        if recording.name == "unreadable":
            raise FileError(recording.name, "it is gone")
        for span in spans:
            times = span[0] + step * torch.arange(steps_in(span, step))
            yield times[:, None].expand(-1, len(self.means))


def take(seconds, labels=(), wrong=(), complete=False, name="take"):
    marks = ([LabelledSpan(*mark) for mark in own] for own in (labels, wrong))
    return Labelled(Take(name, seconds), *marks, [(0.0, seconds)] if complete else [])


def corpus_of(*takes, background=(), columns=1, seed=0):
    inputs = Inputs((Clock([0] * columns, [1] * columns),), FRAME / 2)
    with LocalExecutor().start(1) as pool:
        return read_corpus(Examples({"a": [], "b": []}, {}, list(takes), list(background)), inputs, pool, seed)


def times_of(corpus, spans):
    """Give each span's class, and its start and its end as the values there tell them."""
    starts = [float(corpus.values_of(span.first, span.last)[0, 0]) for span in spans]
    return [
        ("ab"[span.kind], round(start, 1), round(start + span.frames * FRAME, 1))
        for span, start in zip(spans, starts, strict=True)
    ]


def test_labels_land_on_their_frames():
    corpus = corpus_of(
        take(3, [("a", 0, 0.5), ("b", 2.5, 3)], complete=True),
        take(2, [("b", 0.52, 0.98)], wrong=[("a", 1.5, 1.7)], name="other"),
        background=[Take("noise", 1)],
    )
    assert corpus.excerpts == [(0, 30), (30, 50), (50, 60)]
    assert corpus.labels == [(A, 0, 5), (B, 25, 30), (B, 35, 40)]
    assert corpus.wrong == [(A, 45, 47)]
    assert corpus.origins[corpus.labels[2]] == ("other", 0.52)
    assert np.flatnonzero(corpus.unknown).tolist() == [*range(30, 35), *range(40, 50)]


@pytest.mark.parametrize(
    ("seconds", "start", "end", "first"),
    [(3, 1.01, 1.02, 10), (3, 2.98, 3, 29), (50, 49.98, 50, 499), (0.02, 0, 0.02, 0)],
)
def test_a_label_that_is_shorter_than_a_frame_gets_one(seconds, start, end, first):
    assert corpus_of(take(seconds, [("a", start, end)])).labels == [(A, first, first + 1)]


def test_the_later_of_two_overlapping_labels_counts():
    corpus = corpus_of(take(4, [("a", 1, 2), ("b", 1.5, 3)], complete=True))
    assert corpus.labels == [(A, 10, 15), (B, 15, 30)]
    assert list(corpus.origins) == corpus.labels
    assert not corpus.unknown.any()


def test_the_rest_of_a_label_with_another_inside_it_is_not_taught_as_none():
    corpus = corpus_of(take(4, [("a", 1, 3), ("b", 1.5, 2)], complete=True))
    assert corpus.labels == [(A, 10, 15), (B, 15, 20)]
    assert np.flatnonzero(corpus.unknown).tolist() == list(range(20, 30))


@pytest.fixture
def small_limits(monkeypatch):
    limits = {"_TILE_FRAMES": 20, "_MOST_FRAMES": 300, "_ENOUGH_FRAMES": 120, "_LONGEST_EXCERPT": 60}
    for name, frames in limits.items():
        monkeypatch.setattr(corpus_module, name, frames)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("seed", range(3))
def test_a_sample_keeps_a_stretch_that_was_called_complete_and_empty(seed):
    corpus = corpus_of(take(900, [("a", 1, 2), ("b", 3, 4)])._replace(complete=[(700, 704)]), seed=seed)
    times = corpus.values[:: len(corpus.values) // len(corpus.complete), 0].numpy()
    is_complete = corpus.complete[: corpus.music_frames]
    assert set(np.arange(7000, 7040)) <= set((times[: corpus.music_frames][is_complete] / FRAME).round())


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("seed", range(3))
def test_a_large_collection_is_sampled_with_every_class_and_no_mark_cut(seed):
    labels = [("a", round(1.7 * number, 1), round(1.7 * number + 1.1, 1)) for number in range(500)]
    rare = take(900, [("b", 601.5, 603.5)], wrong=[("a", 79.5, 80.5)], name="rare")
    corpus = corpus_of(take(900, labels), rare, seed=seed)
    assert 300 < corpus.music_frames < 340
    assert max(last - first for first, last in corpus.excerpts) <= 60
    assert set(times_of(corpus, corpus.labels)) - set(labels) == {("b", 601.5, 603.5)}
    assert times_of(corpus, corpus.wrong) == [("a", 79.5, 80.5)]


@pytest.mark.usefixtures("small_limits")
def test_only_enough_unlabelled_music_is_read():
    corpus = corpus_of(take(900, [("a", 450, 451)]), take(900, name="other"))
    assert 120 < corpus.music_frames <= 140
    assert times_of(corpus, corpus.labels) == [("a", 450, 451)]


@pytest.mark.usefixtures("small_limits")
def test_an_endless_chain_of_overlapping_labels_is_sampled_too():
    corpus = corpus_of(take(901, [("a", start, start + 1.2) for start in range(900)], complete=True))
    assert corpus.music_frames < 400
    assert all(before.last == after.first for before, after in pairwise(corpus.labels))


def test_wide_features_get_fewer_frames_but_every_class(monkeypatch):
    monkeypatch.setattr(corpus_module, "_MOST_VALUES", 100 * 2 * 8)
    corpus = corpus_of(take(900, [("a", 10, 11), ("b", 800, 801)]), columns=8)
    assert corpus.music_frames == 1000
    assert [span.kind for span in corpus.labels] == [A, B]


def test_a_recording_that_cannot_be_read_matters_only_if_it_has_labels(caplog):
    assert corpus_of(take(2, [("a", 0, 1)]), take(5, name="unreadable")).music_frames == 20
    assert "left out unreadable: it is gone" in caplog.text
    with pytest.raises(FileError, match="it is gone"):
        corpus_of(take(2, [("a", 0, 1)], name="unreadable"))


def test_an_excerpt_goes_to_a_worker_without_the_rest_of_the_corpus():
    corpus = corpus_of(take(900, [("a", 0, 1)]))
    assert len(pickle.dumps(corpus.values_of(0, 10))) < 1000


def test_a_wrong_mark_is_taught_as_anything_but_its_class():
    corpus = corpus_of(
        take(1, [("a", 0.1, 0.3)], wrong=[("b", 0.2, 0.5), ("a", 0.7, 0.9)]),
        take(0.3, wrong=[("a", 0, 0.2)], complete=True, name="complete"),
    )
    material = painted(corpus, [], np.full(len(corpus.complete), 0.25)).at(slice(0, 13))
    assert material.targets.tolist() == [NONE, A, A, NOT_B, NOT_B, NONE, NONE, NOT_A, NOT_A, NONE, NONE, NONE, NONE]
    assert np.flatnonzero(material.weights == 1).tolist() == [1, 2, 3, 4, 7, 8, 10, 11]
    assert np.flatnonzero(material.begins).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("of_a", "of_b", "expected"),
    [
        ([-3, 0, 3], [-3, 0, 3], 3.0),  # the register says nothing about the class
        ([-4, -3, -2], [2, 3, 4], TUNING.least_key),
        ([-2, 0, 2], [2, 4, 6], 4 / np.sqrt(8)),  # a variance of 4 within a class, and of 8 overall
        ([0], [5], TUNING.least_key),
    ],
)
def test_the_key_is_varied_as_far_as_a_class_varies_in_register(of_a, of_b, expected):
    values = torch.zeros(2 * len(of_a + of_b), 5)
    values[:, 0] = torch.tensor(of_a + of_b).repeat_interleave(2)
    kinds = [A] * len(of_a) + [B] * len(of_b)
    labels = [FrameSpan(kind, frame, frame + 1) for frame, kind in enumerate(kinds)]
    corpus = Corpus(Inputs((PitchInput(True),), 0.01), 2, values, np.ones(len(kinds), bool), labels=labels)
    assert key_spread(corpus) == pytest.approx(expected)


def test_recognising_the_labelled_recording_has_no_merit():
    corpus = corpus_of(take(10, [("a", 1, 2), ("a", 5, 6)]), take(100, name="other"))
    folds = Folds.cut(corpus, 2, np.random.default_rng(0))
    by_recording, by_figure = torch.zeros(2, len(corpus.complete), 4)
    by_recording[:100, A] = 1.0
    by_figure[10:20, A] = by_figure[50:60, A] = 1.0
    assert list(merits(folds, by_recording).values()) == pytest.approx([0, 0])
    assert list(merits(folds, by_figure).values()) == pytest.approx([1, 1])


def test_a_frames_answer_is_that_at_its_middle(monkeypatch):
    """With that of its last step, a twelfth of these frames would be wrong, and every edge would be early."""
    monkeypatch.setattr(Inputs, "disturbed", lambda _, values, generator: values)
    monkeypatch.setattr(Inputs, "features", lambda _, values, manner: values[..., 0].unflatten(1, (-1, 2)))
    labels = [("ab"[number % 2], 3 * FRAME * number, 3 * FRAME * (number + 1)) for number in range(1000)]
    corpus = corpus_of(take(300, labels, complete=True))
    music = painted(corpus, [], corpus.complete).at(slice(0, corpus.music_frames))
    batch = Mixture(corpus, [(music, 1.0)]).batch(torch.Generator().manual_seed(0))
    middles = batch.features.mean(2) + FRAME / 4  # the clock tells when each step begins
    assert (batch.targets != middles // (3 * FRAME) % 2).float().mean() < 0.005
