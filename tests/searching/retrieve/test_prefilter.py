import numpy as np
import pytest

import melodyhmm
from melodyhmm.align.chain.cpu import running_sums
from melodyhmm.align.chain.scanner import Spots
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.retrieve import tempo as scanning
from melodyhmm.searching.retrieve.prefilter import coarsened
from tests.align.chain import cases
from tests.sounds import RATE, TUNE, random_tune, tone

PREFILTERED = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 1}


@pytest.fixture(scope="module")
def music():
    others = [tone(*random_tune(np.random.default_rng(seed), 60)) for seed in range(3)]
    takes = [tone(shift=-4.5, stretch=0.6, before=0), tone(shift=7, stretch=1.7), tone(shift=1, after=0)]
    return np.concatenate([takes[0], others[0], takes[1], *others[1:], takes[2]]), RATE


@pytest.mark.parametrize(
    ("query", "is_prefiltered"), [(TUNE, True), ("G4 A4 B4 D5 C5 A4 F#4 G4", False), (f"{TUNE} C4?", False)]
)
def test_the_prefilter_keeps_the_hits(query, is_prefiltered, music, monkeypatch):
    calls, promising_ends = [], scanning.promising_ends
    monkeypatch.setattr(scanning, "promising_ends", lambda *arguments: calls.append(1) or promising_ends(*arguments))
    whole, prefiltered = (melodyhmm.search(query, music, 3, **settings) for settings in ({}, PREFILTERED))
    assert [(hit.start, hit.end, hit.match) for hit in prefiltered] == [
        (hit.start, hit.end, hit.match) for hit in whole
    ]
    assert (sorted(hit.transposition for hit in prefiltered), bool(calls)) == ([-4.5, 1, 7], is_prefiltered)


@pytest.mark.parametrize("pooled", [1, 2, 3, 4])
def test_coarse_frames_are_means_of_the_better_band(pooled):
    salience = np.random.default_rng(0).integers(64, size=(50, 24), dtype=np.uint8)
    expected = salience[: 50 // pooled * pooled].reshape(-1, pooled, 12, 2).mean(1).max(2)
    np.testing.assert_allclose(coarsened(salience, pooled), expected, atol=1)


@pytest.mark.parametrize("seed", range(4))
def test_spots_have_the_scores_of_a_whole_scan(seed):
    chain, salience = cases.random_case(seed, nodes=4, rates=3, frames=400, longest=6)
    ends, lowest = np.array([40, 200, 397]), np.array([1, -1, 3])
    scores, found, _ = Spots(running_sums(salience), CPU).scan(chain, 24, ends, 3, lowest, 2)
    for score, end, near, shift in zip(scores, found, ends, lowest, strict=True):
        whole = cases.scan(chain, salience, np.array([shift, shift + 1]) % salience.shape[1], False, CPU)[0]
        assert score == whole[end] == whole[near - 3 : near + 4].max()
