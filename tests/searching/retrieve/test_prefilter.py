from functools import partial

import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.align.chain.scanner import Spots, running_sums, scan_spots
from melodyhmm.align.prefilter.scanner import coarse_sums
from melodyhmm.align.tempo import TempoDistribution
from melodyhmm.melody import Melody, Note
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching.retrieve import tempo as scanning
from melodyhmm.searching.retrieve.prefilter import Prefilter, build_template, promising_ends
from tests.align.chain import cases
from tests.sounds import RATE, TUNE, random_tune, tone

PREFILTERED = {"model.audio.prefilter.from_hours": 0.001, "model.audio.prefilter.fewest": 1}


@pytest.fixture(scope="module")
def music():
    others = [tone(*random_tune(np.random.default_rng(seed), 60)) for seed in range(3)]
    takes = [tone(shift=-4.5, stretch=0.6, before=0), tone(shift=7, stretch=1.7), tone(shift=1, after=0)]
    return np.concatenate([takes[0], others[0], takes[1], *others[1:], takes[2]]), RATE


@pytest.mark.parametrize("query", [TUNE, "G4 A4 B4 D5 C5 A4 F#4 G4", f"{TUNE} C4?"])
def test_the_prefilter_keeps_the_hits(query, music, monkeypatch):
    calls, promising_ends = [], scanning.promising_ends
    monkeypatch.setattr(scanning, "promising_ends", lambda *arguments: calls.append(1) or promising_ends(*arguments))
    whole, prefiltered = (melodyhmm.search(query, music, 3, **settings) for settings in ({}, PREFILTERED))
    assert [(hit.start, hit.end, hit.match) for hit in prefiltered] == [
        (hit.start, hit.end, hit.match) for hit in whole
    ]
    assert (sorted(hit.transposition for hit in prefiltered), bool(calls)) == ([-4.5, 1, 7], True)


def recall(prefilter, count=60):
    """The share of faint tunes, in any key and tempo and with rubato, that it keeps in an hour of other tunes."""
    rng, step = np.random.default_rng(0), 0.04
    chroma = rng.integers(24, size=(round(3600 / step), 24), dtype=np.uint8)

    def play(pitches, seconds, first, level):
        edges = first + np.round(np.cumsum([0, *seconds]) / step).astype(int)
        for pitch, start, end in zip(pitches, edges, edges[1:], strict=False):
            chroma[start:end, round(2 * pitch) % 24] = level
        return edges[-1]

    for first in range(0, len(chroma), 1500):
        play(*random_tune(rng, 130), first, 50)
    ends, templates = [], []
    for first in range(300, 1500 * count, 1500):
        pitches, seconds = random_tune(rng, 10)
        played = np.array(seconds) * 2 ** (rng.uniform(-0.9, 0.9) + rng.normal(0, 0.15, 10))
        ends.append(play(np.add(pitches, rng.integers(24) / 2), played, first, 42))
        melody = Melody("tune", tuple(Note((float(p),), n) for p, n in zip(pitches, seconds, strict=True)))
        templates.append(build_template(melody, TempoDistribution(), 0.5, 0.55, prefilter))
    most = prefilter.kept(1, 100, 10)
    found = promising_ends(partial(coarse_sums, running_sums(torch.from_numpy(chroma))), templates, most, (8, 0.6))
    return np.mean(np.abs(found.ends.numpy() - np.c_[ends]).min(1) < 0.6 / step)


def test_its_recall_of_faint_tunes():
    assert recall(Prefilter()) >= 0.7
    starved = Prefilter(candidates_an_hour=6, fewest=600)
    assert max(recall(Prefilter(tempo_step=0.8)), recall(starved)) < 0.7  # so it can fail


@pytest.mark.parametrize("pooled", [1, 2, 3, 4])
def test_coarse_frames_are_means_of_the_better_band(pooled):
    salience = np.random.default_rng(0).integers(64, size=(50, 24), dtype=np.uint8)
    expected = salience[: 50 // pooled * pooled].reshape(-1, pooled, 12, 2).mean(1).max(2)
    sums = coarse_sums(running_sums(torch.from_numpy(salience)), pooled)
    np.testing.assert_allclose(sums.diff().T, expected, atol=1)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_spots_have_the_scores_of_a_whole_scan(seed, compiled):
    chain, salience = cases.random_case(seed, nodes=4, rates=3, frames=400, longest=6)
    ends, lowest = np.array([40, 200, 397]), np.array([1, -1, 3])
    sums, spots = (
        running_sums(torch.from_numpy(salience)),
        Spots(torch.tensor(ends[None]), torch.tensor(lowest[None]), [3], 2),
    )
    (scores,), (found,), _ = scan_spots(sums, torch.tensor([0, 400]), [chain], spots, compiled)
    for score, end, near, shift in zip(scores, found, ends, lowest, strict=True):
        whole = cases.scan(chain, salience, np.array([shift, shift + 1]) % salience.shape[1], False, CPU)[0]
        assert score == whole[end] == whole[near - 3 : near + 4].max()
