"""The fitted weights of the decoder and of the scorers. What the networks would have heard is made up here."""

import numpy as np
import pytest
import torch

from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoder_fit import fitted_decoder
from melodyhmm.learning.decoding import DecodingWeights, FrameSpan, counted_decoder, decode
from melodyhmm.learning.held_out_labels import class_results
from melodyhmm.learning.holding_out import Folds
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Inputs
from melodyhmm.learning.inputs.files import FileInput
from melodyhmm.learning.scorer_weights import fitted_weights
from melodyhmm.store.workspace import open_workspace

CLASSES = 2


def performance(seed, count=30):
    """Return completely labelled music, and what networks hear in it that only just prefer the right answer."""
    rng = np.random.default_rng(seed)
    labels = []
    frames = 10
    for kind in rng.integers(CLASSES, size=count).tolist():
        labels.append(FrameSpan(kind, frames, frames + int(rng.integers(10, 15))))
        frames = labels[-1].last + int(rng.integers(8, 16))

    logits = torch.tensor([0.0, 0.0, 3.0]).repeat(frames, 1)
    boundaries = torch.full((frames, 1), -4.0)
    for kind, first, last in labels:
        logits[first:last, kind] = 3.5
        boundaries[[first, last]] = -1.0
    heard = torch.cat((logits.softmax(1), boundaries), 1)

    inputs = Inputs((FileInput([0], [1]),), 0.02)
    values = torch.ones(STEPS_A_FRAME * frames, len(inputs.silence()))
    return Corpus(inputs, CLASSES, values, np.ones(frames, bool), [(0, frames)], labels), heard


def decoder_for(corpus, segment_reward):
    decoder = counted_decoder([corpus.labels], [], torch.zeros(CLASSES + 1))
    decoder.network.start[DecodingWeights.SEGMENT_REWARD] = segment_reward
    return decoder


def classes_found(decoder, heard):
    return [guess.span.kind for guess in decode(decoder, heard, np.ones(len(heard), bool)).guesses]


@pytest.fixture
def workspace():
    with open_workspace(None, "cpu", 1) as opened:
        yield opened


@pytest.mark.parametrize("is_complete", [True, False])
def test_each_class_is_judged_on_its_held_out_labels(is_complete):
    """One label of ``a`` is heard as ``b``, one is not heard, and a figure of ``b`` has lost its label."""
    corpus, heard = performance(0)
    decoder = decoder_for(corpus, 4.0)
    of_a, of_b = ([span for span in corpus.labels if span.kind == kind] for kind in range(CLASSES))
    swapped, missed = (slice(span.first, span.last) for span in of_a[:2])
    heard[swapped, :CLASSES] = heard[swapped, :CLASSES].flip(1)
    heard[missed] = heard[0]
    corpus.labels.remove(of_b.pop())
    corpus.complete[:] = is_complete
    results = class_results(decoder, Folds.cut(corpus, 4, np.random.default_rng(0)), heard, ["a", "b"])
    assert results == {"a": (len(of_a), len(of_a) - 2, 0, "b"), "b": (len(of_b), len(of_b), 1 + is_complete, None)}


def test_fitting_repairs_a_decoder_that_misses_the_figures(workspace):
    corpus, heard = performance(0)
    timid = decoder_for(corpus, segment_reward=-1.0)
    fitted, f1 = fitted_decoder(timid, corpus, heard, 0, workspace)
    assert f1 == 1

    other, heard_there = performance(1)
    assert classes_found(fitted, heard_there) == [span.kind for span in other.labels]
    assert len(classes_found(timid, heard_there)) < len(other.labels) / 2
    assert torch.equal(fitted.transition_logits, timid.transition_logits)


def test_a_decoder_that_makes_no_mistake_keeps_its_weights(workspace):
    corpus, heard = performance(0)
    good = decoder_for(corpus, segment_reward=4.0)
    weights = good.network.weights.tolist()
    fitted, f1 = fitted_decoder(good, corpus, heard, 0, workspace)
    assert (fitted.network.weights.tolist(), f1) == (weights, 1)


def scores_for(truth, margin, rng):
    """Return noisy scores of three classes, in which the right class is ahead by ``margin`` standard deviations."""
    return margin * np.eye(3)[truth] + rng.normal(size=(len(truth), 3))


def test_a_useless_scorer_is_turned_down_and_the_scale_stays():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=300)
    scores = {"useful": scores_for(truth, 2, rng), "useless": scores_for(truth, 0, rng)}
    weights = fitted_weights({"useful": 2.0, "useless": 8.0}, scores, truth)
    assert weights["useful"] > 3 * weights["useless"] > 0
    assert weights["useful"] * weights["useless"] == pytest.approx(16, rel=0.02)


def test_equally_good_scorers_stay_equal_though_one_finds_no_path_through_some_clips():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=300)
    scores = {"vdhmms": scores_for(truth, 2, rng), "shapes": scores_for(truth, 2, rng)}
    scores["vdhmms"][0] = -np.inf
    scores["vdhmms"][1, truth[1]] = -np.inf
    weights = fitted_weights({"vdhmms": 1.0, "shapes": 1.0}, scores, truth)
    assert weights == pytest.approx({"vdhmms": 1, "shapes": 1}, abs=0.25)
