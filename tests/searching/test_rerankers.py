"""Rerankers declare what they need, and a user's own can follow the default one or take its place."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest

import melodyhmm
from melodyhmm.config import build, compose
from melodyhmm.features.salience import CHANNELS, LEAD
from melodyhmm.searching.rerank.learned import LearnedReranker
from melodyhmm.searching.stages import Reranker
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, SECONDS, TUNE, chorale, midi_bytes, note_events, tone, write_wav


@dataclass
class Scaled(Reranker):
    factor: float = 1.0
    bonus: float = 0.0

    def rerank(self, batch, candidates):
        return candidates.where(score=candidates.score * self.factor + self.bonus)


class OfTheLead(Scaled):
    channels = (LEAD,)


class OfEveryVoice(Scaled):
    channels = CHANNELS
    chance = LearnedReranker().chance


class OfAudio(Scaled):
    def works_on(self, tracker, midi):
        return not midi


def keys(key, stage, **fields):
    """The keywords that put one of this module's rerankers under a key of the model."""
    prefix = f"+model.{key}" if key.endswith("extra_reranker") else f"model.{key}"
    settings = {f"+model.{key}.{name}": value for name, value in fields.items()}
    return {f"{prefix}._target_": f"{__name__}.{stage.__name__}", **settings}


def built(settings, *overrides):
    return build(compose("search", [*overrides, *(f"{key}={value}" for key, value in settings.items())]), "model")


def summaries(hits):
    return [(hit.start, hit.end, hit.transposition, hit.score, hit.chance) for hit in hits]


@pytest.fixture(scope="module")
def inner_voice():
    """The tune is an inner voice from 6 s on, an octave down."""
    return np.r_[chorale(OTHER_PITCHES), chorale()], RATE


@pytest.fixture
def midi_file(tmp_path):
    path = tmp_path / "tune.mid"
    path.write_bytes(midi_bytes(note_events(PITCHES, SECONDS)))
    return path


@pytest.mark.slow
def test_an_extra_reranker_keeps_the_inner_voices_and_the_null_model(inner_voice, caplog):
    usual = melodyhmm.search(TUNE, inner_voice)
    assert (usual[0].start, usual[0].transposition, usual[0].match) == pytest.approx((6, -12, True), abs=0.1)
    unchanged = melodyhmm.search(TUNE, inner_voice, **keys("audio.extra_reranker", Scaled))
    assert summaries(unchanged) == summaries(usual)

    doubted = melodyhmm.search(TUNE, inner_voice, **keys("audio.extra_reranker", Scaled, bonus=-1))
    assert (doubted[0].start, doubted[0].match) == (usual[0].start, True)
    assert doubted[0].chance > usual[0].chance
    assert "inner voices" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("sung", [False, True])
def test_an_extra_reranker_follows_the_default_in_midi(sung, midi_file):
    query = (tone(), RATE) if sung else TUNE
    usual = melodyhmm.search(query, midi_file, model="note_alignment", **{"model.as_written": True})[0]
    settings = keys("extra_reranker", Scaled, factor=0.9) | {"model.as_written": True}
    scaled = melodyhmm.search(query, midi_file, model="note_alignment", **settings)[0]
    assert scaled.start == usual.start
    assert scaled.score < usual.score
    assert scaled.chance > usual.chance
    if not sung:
        assert scaled.score == pytest.approx(0.9 * usual.score, abs=1e-3)


@pytest.mark.slow
def test_a_list_of_rerankers_runs_in_order_from_the_command_line(midi_file, cli):
    def score(*overrides):
        words = (f"query={TUNE}", f"collection={midi_file}", "model=note_alignment", "format=json", *overrides)
        return json.loads(cli("search", *words)[1])["hits"][0]["score"]

    stages = f"[{{_target_:{__name__}.Scaled,bonus:-0.2}},{{_target_:{__name__}.Scaled,factor:0.5}}]"
    assert score(f"+model.extra_reranker={stages}") == pytest.approx((score() - 0.2) * 0.5, abs=1e-3)


@pytest.mark.slow
def test_an_extra_reranker_from_the_command_line_keeps_the_inner_voices(inner_voice, tmp_path, cli):
    write_wav(tmp_path / "chorale.wav", inner_voice[0])
    stage = f"+model.audio.extra_reranker._target_={__name__}.Scaled"
    output = cli("search", f"query={TUNE}", f"collection={tmp_path / 'chorale.wav'}", "format=json", stage)[1]
    hit = json.loads(output)["hits"][0]
    assert (hit["start"], hit["transposition"], hit["match"]) == pytest.approx((6, -12, True), abs=0.1)


@pytest.mark.slow
def test_a_replacement_that_declares_nothing_works_and_is_told_what_it_loses(caplog):
    hit = melodyhmm.search(TUNE, (tone(), RATE), model="tempo", **keys("reranker", Scaled, bonus=1000))[0]
    assert (hit.start, math.floor(hit.score)) == pytest.approx((1, 1000), abs=0.1)
    assert caplog.text.count("inner voices are not searched") == 1
    assert "extra_reranker" in caplog.text


@pytest.mark.slow
def test_a_replacement_that_asks_for_the_inner_voices_gets_them(inner_voice, caplog):
    def finds_it(stage):
        hit = melodyhmm.search(TUNE, inner_voice, **keys("audio.reranker", stage))[0]
        return (hit.start, hit.transposition) == pytest.approx((6, -12), abs=0.1)

    assert finds_it(OfEveryVoice)
    assert not finds_it(OfTheLead)
    assert "inner voices" not in caplog.text


@pytest.mark.parametrize("overrides", [["tracker=lead"], ["model.audio.reranker=null"], ["model=tempo_varying"]])
def test_no_warning_where_nothing_is_lost(overrides, caplog):
    built(keys("audio.reranker", Scaled) if overrides == ["tracker=lead"] else {}, *overrides)
    assert "inner voices" not in caplog.text


@pytest.mark.parametrize(
    ("tracker", "midi", "channels"), [("voices", False, CHANNELS), ("voices", True, (LEAD,)), ("lead", False, (LEAD,))]
)
def test_only_channels_that_the_files_have_are_scanned(tracker, midi, channels):
    model = built(keys("reranker", OfEveryVoice), "model=tempo", f"tracker={tracker}")
    assert model.pipeline(midi).retriever.channels == channels


@pytest.mark.parametrize("name", ["tempo", "note_alignment"])
def test_a_reranker_is_left_out_where_it_does_not_work(name):
    model = built(keys("extra_reranker", OfAudio), f"model={name}")
    assert model.pipeline(midi=False).rerankers[-1] is model.extra_reranker
    assert model.pipeline(midi=True).extra_rerankers == ()


def test_the_last_null_model_that_is_declared_counts():
    model = built(keys("extra_reranker", Scaled), "model=tempo")
    assert model.pipeline(midi=False).final_null_model is model.reranker.chance
    assert model.pipeline(midi=True).final_null_model is model.chance
    assert model.scores_by_rarity

    model = built(keys("extra_reranker", OfEveryVoice), "model=tempo")
    assert model.pipeline(midi=False).final_null_model is OfEveryVoice.chance
    assert not model.scores_by_rarity


@pytest.mark.parametrize("kind", ["audio", "midi"])
@pytest.mark.parametrize("value", ["NearTempo", "3", "[1]", "{cost:1}"])
def test_an_extra_reranker_that_is_none(kind, value):
    with pytest.raises(melodyhmm.InputError, match="extra_reranker must have a Reranker"):
        built({f"model.{kind}.extra_reranker": value})
