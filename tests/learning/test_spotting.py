import numpy as np
import pytest

import melodyhmm
from tests.learning.figures import FIGURES, LENGTHS, figure
from tests.learning.settings import NO_NETWORKS
from tests.sounds import RATE, TUNE, midi_bytes, note_events, tone, write_wav

pytestmark = pytest.mark.slow

ORDER = ["major", "falling", "neutral", "major"]
PIECES = [piece for number, name in enumerate(ORDER) for piece in (tone(), figure(name, number + 3))]
STARTS = np.cumsum([len(piece) for piece in PIECES])[::2] / RATE + 0.2


def test_a_recording_is_labelled_with_all_classes_at_once(classifier, cli, tmp_path):
    classifier.save(path := tmp_path / "a.safetensors")
    take = write_wav(tmp_path / "take.wav", np.concatenate(PIECES))
    rows = [
        line.split("\t")
        for line in cli("search", f"query={path}", f"collection={take}", "format=audacity")[1].splitlines()
    ]
    assert [text for _, _, text in rows] == ORDER
    assert [float(start) for start, _, _ in rows] == pytest.approx(STARTS, abs=0.15)
    assert "all 2 hits of class major match" in cli("search", f"query={path}", f"collection={take}", "top=2")[2]


@pytest.mark.parametrize("tracker", ["voices", "autocorrelation"])
def test_a_twin_loses_the_place_and_other_queries_keep_their_order(examples, tracker, tmp_path):
    melodyhmm.train(examples, frontend="quarter_tone", tracker=tracker, folds=0, **NO_NETWORKS).save(
        path := tmp_path / "a.safetensors"
    )
    hits = melodyhmm.search([path, TUNE], (np.concatenate(PIECES), RATE), top=2)
    assert [(hit.query, hit.match) for hit in hits if hit.query != TUNE] == [
        ("falling", True),
        ("falling", False),
        ("major", True),
        ("major", True),
        ("neutral", True),
        ("neutral", False),
    ]
    assert [hit.query for hit in hits[-2:]] == [TUNE] * 2


def test_in_midi(classifier, tmp_path):
    (path := tmp_path / "a.mid").write_bytes(
        midi_bytes(note_events() + note_events(FIGURES["falling"], LENGTHS, start=5))
    )
    (hit,) = (hit for hit in melodyhmm.search(classifier, path) if hit.match)
    assert (hit.query, hit.track, hit.start, hit.end) == (
        "falling",
        1,
        pytest.approx(5, abs=0.1),
        pytest.approx(6.6, abs=0.1),
    )


def test_match_is_chance_under_the_threshold_and_a_higher_one_admits_more(classifier):
    take = np.concatenate([*PIECES, tone([72, 69, 71.5, 63, 66], LENGTHS), tone([72, 70, 71, 65, 66], LENGTHS)]), RATE
    counts = []
    for threshold in (1e-9, 0.01, 0.99):
        hits = melodyhmm.search([classifier], take, threshold=threshold)
        assert all(hit.match == (hit.chance < threshold) for hit in hits)
        counts.append(sum(hit.match for hit in hits))
    assert counts[0] < counts[1] <= counts[2]


def test_in_a_score_each_hit_has_the_bar_in_which_it_starts(classifier, tmp_path):
    (path := tmp_path / "a.abc").write_text(
        "X:1\nM:4/4\nL:1/16\nQ:1/4=150\nK:C\n" + "c3A2B4E2^F5|G4d4A4e4|C3D2E4G2=F5|" * 3
    )
    hits = melodyhmm.search(classifier, path, top=20)
    assert len({hit.measure for hit in hits}) > 4
    assert all(hit.measure == int((hit.start + 0.03) / 1.6) + 1 for hit in hits)
