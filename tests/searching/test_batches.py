import json

import numpy as np
import pytest
from scipy.stats import false_discovery_control

import melodyhmm
from melodyhmm.io.typed import name_pitch
from melodyhmm.searching.significance import discovery_cut
from tests.sounds import ROOT, midi_bytes, note_events, random_tune


@pytest.mark.parametrize("seed", range(20))
def test_the_cut_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    chances, rate = rng.random(30) ** rng.choice([1, 1 + seed], 30), rng.uniform(0.01, 0.3)
    assert (chances <= discovery_cut(chances, rate)).tolist() == (false_discovery_control(chances) <= rate).tolist()


@pytest.fixture
def batch(tmp_path):
    """Twenty queries, of which the first five are in the file."""
    tunes = [random_tune(np.random.default_rng(seed), 16) for seed in range(20)]
    played = [[number for tune in tunes[:5] for number in tune[column]] for column in (0, 1)]
    (tmp_path / "five.mid").write_bytes(midi_bytes(note_events(*played)))
    (tmp_path / "queries").mkdir()
    for at, tune in enumerate(tunes):
        notes = (f"{name_pitch(pitch)}:{seconds}" for pitch, seconds in zip(*tune, strict=True))
        (tmp_path / f"queries/{at:02}.txt").write_text(" ".join(("bpm=60", *notes)))
    return tmp_path / "queries", tmp_path / "five.mid"


def test_the_rate_takes_the_place_of_the_threshold(batch):
    loose = melodyhmm.search(*batch, top=1, threshold=0.9)
    assert (sum(hit.match for hit in loose) > 8, loose.expected_false_matches) == (True, 18)
    cut = melodyhmm.search(*batch, top=1, threshold=0.9, false_discovery_rate=0.02)
    assert ([hit.match for hit in cut], cut.expected_false_matches) == ([True] * 5 + [False] * 15, 0.1)
    assert [hit.chance for hit in cut] == [hit.chance for hit in loose]
    with pytest.raises(melodyhmm.InputError, match="false_discovery_rate"):
        melodyhmm.search(*batch, false_discovery_rate=5)


def test_a_batch_says_what_to_expect_and_one_query_does_not(batch, cli):
    keys = (f"query={batch[0]}", f"collection={batch[1]}", "top=1")
    assert "5 of 20 queries have a match. If none of the tunes were there, about 0.2 would" in cli("search", *keys)[1]
    assert json.loads(cli("search", *keys, "format=json")[1])["expected_false_matches"] == 0.2
    assert "queries have" not in cli("search", f"query={batch[0]}/00.txt", keys[1])[1]


def test_a_classifiers_classes_are_not_counted(batch):
    queries = [batch[0], ROOT / "tests/fixtures/classifier-v2.safetensors"]
    assert melodyhmm.search(queries, batch[1], top=1).expected_false_matches == 0.2
