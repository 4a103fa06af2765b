import math
import sys

import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import name_pitch, parse_notes
from melodyhmm.searching.rerank.features import FEATURES
from scripts import fit_ranking
from scripts.fitting import chance, reranker
from scripts.fitting.trials import WRONG, RankingTrial
from tests.sounds import TUNE, random_tune, tone, write_wav

pytestmark = pytest.mark.slow


def test_the_fit_recovers_a_known_null_model():
    rng, melody, searches = np.random.default_rng(0), parse_notes(TUNE), []
    for hours in np.exp(rng.uniform(-4, 2, 600)):
        scores = 5 - np.log(np.cumsum(rng.exponential(size=30)) / hours) / 2
        searches.append(chance.Observed(melody, hours, scores))
    null_model = chance.fit_chance(searches, None, 30)
    rates = null_model.log_rates(melody, np.array([5.0, 6.0]), searches[0].scores, searches[0].hours)
    assert rates == pytest.approx((0, -2), abs=0.45)
    chances = [chance.best_chance(null_model, seen) for seen in searches]
    assert np.quantile(chances, [0.05, 0.5, 0.9]) == pytest.approx([0.05, 0.5, 0.9], abs=0.05)


def test_a_set_that_is_left_out_teaches_the_reranker_nothing(monkeypatch):
    monkeypatch.setattr(reranker, "STEPS", 60)
    rng, trials = np.random.default_rng(0), []
    for group, telling in [("a", 3), ("b", 7)] * 30:
        features = rng.normal(size=(20, len(FEATURES))).astype(np.float32)
        features[:, FEATURES.index("log_notes")] = math.log(12)
        features[:, FEATURES.index("score")] = 0.7
        features[0, telling] += 5
        trials.append(
            RankingTrial(group, group, features, np.zeros(20), np.array([0, *[WRONG] * 19]), np.full(20, group))
        )

    def right_first(without):
        fitted = reranker.fit_reranker(trials, without, 0.03)
        return [np.mean([fitted.weigh(t.features, t.odds).argmax() == 0 for t in trials[at::2]]) > 0.7 for at in (0, 1)]

    assert (right_first(None), right_first("b")) == ([True, True], [True, False])


def test_a_folder_of_sets_gives_a_reranker_that_finds_their_tunes(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    for name in "abcd":
        (queries := tmp_path / "sets" / name / "queries").mkdir(parents=True)
        for number in range(2):
            pitches, seconds = random_tune(rng, 20)
            write_wav(queries.parent / f"audio/{number}.wav", tone(pitches, seconds))
            notes = [f"{name_pitch(pitch)}:{length}" for pitch, length in zip(pitches, seconds, strict=True)]
            (queries / f"{number}.txt").write_text(" ".join(["bpm=60", *notes[3:14]]))
        (queries.parent / "truth.csv").write_text("query,file\n0,0\n1,1\n")
    monkeypatch.setattr(reranker, "STEPS", 40)
    monkeypatch.setattr(chance, "_STEPS", 40)
    monkeypatch.setitem(fit_ranking.NULL_MODELS, "reranker", fit_ranking.NULL_MODELS["reranker"]._replace(searches=200))
    monkeypatch.setattr(fit_ranking, "COEFFICIENTS", tmp_path / "reranker.json")
    monkeypatch.setattr(
        sys, "argv", ["", str(tmp_path / "sets"), "--work", str(tmp_path / "work"), "--only", "reranker"]
    )
    fit_ranking.main()
    assert "under 0.05" in capsys.readouterr().out
    for path in (tmp_path / "reranker.json", tmp_path / "work/without-a/reranker.json"):
        figures = melodyhmm.evaluate(tmp_path / "sets/a", **{"model.audio.reranker.coefficients": path})
        assert figures["map"] == 1
